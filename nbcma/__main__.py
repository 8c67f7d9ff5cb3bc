"""The command line: python -m nbcma FUNCTION --dim N."""

import argparse
import importlib
import sys
from pathlib import Path
from typing import Any

import numpy as np

from . import _checks, functions
from ._call import Call
from ._compile import compile_all
from ._minimize import DEFAULTS
from ._output.plot import plot, pyplot
from ._output.progress import summary
from ._profile import Profile, Stopwatch
from ._variants import AUTO, VARIANTS

_PASSED = "variant", "popsize", "restarts", "maxfev", "ftarget", "seed"
# The start and step size of each test function (Nomura 2025, Table 4.2; Benhamou et al. 2019).
STARTS = {
    "sphere": (3.0, 2.0), "ellipsoid": (3.0, 2.0), "cigar": (3.0, 2.0), "rosenbrock": (0.0, 0.1),
    "ackley": (15.5, 14.5), "rastrigin": (3.0, 2.0), "bohachevsky": (8.0, 7.0),
    "schaffer": (55.0, 45.0), "griewank": (305.0, 295.0), "schwefel1": (400.0, 1.0),
    "schwefel2": (10.0, 1.0),
}  # fmt: skip


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m nbcma",
        description="Minimize a function with CMA-ES or one of its relatives.",
        epilog="The exit status is 0 on success, 1 if the run failed and 2 for bad arguments.",
    )
    add = parser.add_argument
    add("function", nargs="?", help=f"module:name, or one of {', '.join(STARTS)}")
    add("--dim", type=int, default=10, help="number of variables (default: 10)")
    add("--variant", default="cma", help=f"one of {', '.join([*VARIANTS, AUTO])} (default: cma)")
    add("--x0", type=float, help="start of every variable (default: the papers', else 0)")
    add("--sigma0", type=float, help="first step size")
    add("--popsize", type=int, help="points per generation")
    add("--restarts", choices=["ipop", "bipop"], type=str.lower)
    add("--maxfev", type=float, help="most evaluations")
    add("--ftarget", type=float, help="stop at this value")
    add("--seed", type=int, default=0, help="default: 0")
    add("--plot", metavar="FILE", type=Path, help="draw the run into FILE")
    add("--profile", action="store_true", help="split the time into phases")
    add("--compile", action="store_true", help="fill the disk cache for every variant and feature")
    return parser


def _objective(name: str) -> Any:
    if name.lower() in STARTS:
        return getattr(functions, name.lower())
    module, _, attribute = name.rpartition(":")
    if not module or module.startswith("."):
        raise ValueError(
            f"{name!r} is neither a test function nor module:name.{_checks.nearest(name, STARTS)}"
        )
    fun = getattr(importlib.import_module(module.removesuffix(".py")), attribute, None)
    if not callable(fun):
        raise ValueError(f"the module {module} has no function {attribute!r}")
    return fun


def _check_picture(path: Path) -> None:
    """Fail before the run, not after it."""
    pyplot().switch_backend("agg")
    formats = pyplot().figure().canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"--plot needs a file name that ends in one of {', '.join(formats)}")
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"--plot cannot write {path}")


def main(argv: list[str] | None = None) -> int:
    parser = _parser()
    given = parser.parse_args(argv)
    if given.compile:
        try:
            print(f"The cache is filled: {compile_all()}")
        except OSError as error:
            parser.exit(1, f"{error}\n")
    if given.function is None:
        return 0 if given.compile else parser.error("give a function, or --compile")
    start, sigma0 = STARTS.get(given.function.lower(), (0.0, None))
    arguments = DEFAULTS | {name: vars(given)[name] for name in _PASSED}
    arguments |= {
        "sigma0": sigma0 if given.sigma0 is None else given.sigma0, "history": bool(given.plot),
        "disp": sys.stdout.isatty() and sys.stderr.isatty(),
    }  # fmt: skip
    try:  # errors of the objective's own come later, and keep their traceback
        fun = _objective(given.function)
        x0 = np.full(_checks.whole("--dim", given.dim, 1), start if given.x0 is None else given.x0)
        if given.plot:
            _check_picture(given.plot)
        arguments |= {"fun": fun, "x0": x0}
        call = Stopwatch(arguments) if given.profile else Call(arguments)
    except (ValueError, ImportError, MemoryError) as error:
        parser.error(str(error))
    outcome = call.run()
    result = outcome.result if isinstance(outcome, Profile) else outcome
    if not arguments["disp"]:
        print(summary(result))
    print("x =", np.array2string(result.x, precision=6, threshold=40, max_line_width=96))
    if given.profile:
        print(f"\n{outcome}")
    if given.plot:
        plot(result).savefig(given.plot)
    return 0 if result.success else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)

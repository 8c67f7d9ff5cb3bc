"""The compiled loop, the disk cache, and running without the JIT."""

import functools
import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
import weakref
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nbcma
from nbcma import minimize
from nbcma._call import Call
from nbcma._kernels.loop import tell
from nbcma._native import jit
from nbcma._problem.constraints import Constraints
from nbcma._problem.space import Space
from nbcma.functions import rastrigin, rosenbrock, sphere
from tests.helpers import (
    NAMES,
    ROOT,
    Spy,
    assert_same,
    check,
    command,
    dimension,
    environment,
    python,
)

X0 = np.full(4, 2.0)
PACKAGE = Path(nbcma.__file__).parent


@pytest.fixture
def compiled_only(monkeypatch):
    def run(*args, **keywords):
        with monkeypatch.context() as patch:
            through_python = Call._through_python

            def only_x0(call, until):
                assert not call.search.run.tally.nfev
                through_python(call, until)

            patch.setattr(Call, "_through_python", only_x0)
            return minimize(*args, **keywords)

    return run


@pytest.mark.parametrize("variant", NAMES)
@pytest.mark.parametrize("featured", [False, True])
def test_both_ways_give_the_same_run(variant, featured, compiled_only):
    n = 50 if variant == "lm-ma" else dimension(variant)
    options = {"maxfev": 4000, "rng": 0}
    if featured:
        options |= {
            "bounds": [(-1, 4)],
            "integrality": np.arange(n) == 0,
            "restarts": "bipop",
            "history": True,
        }
    result = compiled_only(rastrigin, np.full(n, 2), 1, variant, **options)
    assert_same(result, minimize(Spy(rastrigin), np.full(n, 2), 1, variant, **options))


@numba.njit
def shifted(x, centre, scale=1):
    return scale * sphere(x - centre)


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (shifted, (np.arange(4.0),)),
        (shifted, (1.5, 2)),
        (functools.partial(shifted, scale=3), (1.0,)),
        (numba.njit("f8(f8[:])")(lambda x: sphere(x)), ()),
        (numba.njit(lambda x: int(1e6 * sphere(x))), ()),
        (numba.njit(lambda x: np.float32(sphere(x))), ()),
    ],
)
def test_signatures_that_stay_compiled(fun, args, compiled_only):
    expected = minimize(lambda x: fun(x, *args), X0, rng=0)
    assert_same(compiled_only(fun, X0, args=args, rng=0), expected)


def test_other_signatures_still_work():
    expected = minimize(sphere, X0, rng=0)
    assert_same(minimize(numba.njit(lambda x: np.array([sphere(x)])), X0, rng=0), expected)
    assert_same(minimize(numba.njit(lambda x, f: f(x)), X0, args=(sphere,), rng=0), expected)
    with pytest.raises(TypeError, match="complex"):
        minimize(numba.njit(lambda x: 1j), X0)


KEPT = []


def keep(x):
    KEPT.append(x)


@numba.njit
def untidy(x):
    value = sphere(x)
    x[:] = value
    with numba.objmode():
        keep(x)
    return value


@pytest.mark.filterwarnings("ignore::numba.core.errors.NumbaWarning")
def test_a_compiled_objective_may_edit_and_keep_its_argument(compiled_only):
    spy = Spy(sphere)
    assert_same(compiled_only(untidy, X0, maxiter=20, rng=0), minimize(spy, X0, maxiter=20, rng=0))
    assert_array_equal([x[0] for x in KEPT], spy.values)


class Unstable(Exception):
    pass


@numba.njit
def fragile(x):
    if sphere(x) < 1:
        raise Unstable("too close", x.size)
    return sphere(x)


@pytest.mark.parametrize("fun", [fragile, fragile.py_func])
def test_exceptions_arrive_intact(fun):
    with pytest.raises(Unstable) as caught:
        minimize(fun, X0, rng=0)
    assert caught.value.args == ("too close", 4)


def test_two_threads():
    def run(seed):
        return minimize(rosenbrock, np.zeros(20), 0.3, rng=seed)

    with ThreadPoolExecutor(2) as pool:
        for seed, result in enumerate(pool.map(run, range(6))):
            assert_same(result, run(seed))


def test_the_loop_does_not_allocate():
    code = """
        import nbcma, numpy as np
        from numba.core.runtime import rtsys
        nbcma.minimize(nbcma.functions.sphere, np.ones(5), maxiter=2)
        before = rtsys.get_allocation_stats().alloc
        result = nbcma.minimize(nbcma.functions.rosenbrock, np.zeros(20), 0.1, rng=0)
        print((rtsys.get_allocation_stats().alloc - before) / result.nit)
    """
    assert 0 < float(python(code, NUMBA_NRT_STATS="1")) < 0.1


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_ends_a_compiled_run():
    code = """
        import signal, nbcma, numpy as np
        signal.signal(signal.SIGINT, signal.default_int_handler)
        noisy = nbcma.functions.additive_noise(nbcma.functions.sphere)
        nbcma.minimize(noisy, np.ones(5), maxiter=2)
        try:
            print("ready", flush=True)
            nbcma.minimize(noisy, np.ones(300), restarts="ipop", max_restarts=99)
        except KeyboardInterrupt:
            print("interrupted")
    """
    with subprocess.Popen(
        command(code), env=environment(), stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(0.3)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "interrupted\n"
        finally:
            child.kill()


@pytest.fixture
def in_a_copy(tmp_path):
    """Runs code on a copy of the package, whose cache holds what a small solve needs."""
    minimize(sphere, [1, 2], rng=0)
    shutil.copytree(
        PACKAGE, tmp_path / "nbcma", ignore=shutil.ignore_patterns("*.tmp.*", "*.pyc.*")
    )
    return functools.partial(python, cwd=tmp_path, NUMBA_CACHE_DIR="")


SOLVE = """
    import contextlib, io, nbcma
    from nbcma._native import jit
    with contextlib.redirect_stderr(io.StringIO()) as said, contextlib.redirect_stdout(None):
        assert nbcma.minimize(nbcma.functions.sphere, [1, 2], disp=True, rng=0).success
    print(sum(len(entry.stats.cache_misses) for entry in jit._ENTRIES.values()))
    print(said.getvalue().count("is compiling"))
"""


def test_cache_survives_a_race_and_damage_and_compiling_is_announced(in_a_copy, tmp_path):
    def solve(_=None):
        return tuple(map(int, in_a_copy(SOLVE).split()))

    for path in [*tmp_path.rglob("*.place-*.nb?"), *tmp_path.rglob("loop.ask-*.nb?")]:
        path.unlink()
    with ThreadPoolExecutor(2) as pool:
        assert max(pool.map(solve, range(2))) > (0, 0)
    for path in [*tmp_path.rglob("*.place-*.nbc"), *tmp_path.rglob("loop.ask-*.nbi")]:
        path.write_bytes(path.read_bytes()[:40])
    assert [solve(), solve()] == [(2, 1), (0, 0)]


def test_no_writable_cache_folder():
    code = """
        import tempfile
        def refuse(*args, **keywords):
            raise PermissionError("read-only")
        tempfile.TemporaryFile = refuse  # how Numba tries each folder
        import nbcma
        from nbcma._native import jit
        print(nbcma.Optimizer([1, 2], 1).ask().shape)
        stats = [entry.stats for entry in jit._ENTRIES.values()]
        print({one.cache_path for one in stats}, any(one.cache_misses for one in stats))
    """
    assert python(code) == "(6, 2)\n{None} True\n"


@pytest.mark.skipif(os.name == "nt", reason="needs a limit on the size of files")
def test_an_upgrade_never_gets_the_old_code(in_a_copy, tmp_path):
    folder = tmp_path / "nbcma" / "added"
    folder.mkdir()
    (folder / "outer.py").write_text(
        "from .._native.jit import cached\nfrom .inner import inner\n"
        "@cached\ndef outer():\n    return inner()\n"
    )
    inner = "from .._native.jit import kernel\n@kernel\ndef inner():\n    return {}\n"
    (folder / "inner.py").write_text(inner.format(1))
    # This process outlives the upgrade, and compiles only afterwards.
    first = f"""
        import pathlib
        from nbcma.added.outer import outer
        pathlib.Path("nbcma/added/inner.py").write_text({inner.format(22)!r})
        print(outer())
    """
    assert in_a_copy(first) == "1\n"
    (old,) = folder.rglob("*.nbc")
    quota = f"""
        import resource
        from nbcma.added.outer import outer
        resource.setrlimit(resource.RLIMIT_FSIZE, [{old.stat().st_size // 2}] * 2)
        print(outer())
    """
    assert in_a_copy(quota) == "22\n"
    assert (len(list(folder.rglob("*.nbi"))), list(folder.rglob("*.nbc"))) == (2, [old])
    compilers = """
        import numba, os
        from nbcma._native.jit import cached
        from nbcma.added.outer import outer
        print(outer())
        os.environ["NUMBA_OPT"] = "1"
        numba.config.reload_config()
        print(cached(outer.py_func)())
        numba.__version__ += ".1"
        print(cached(outer.py_func)())
    """
    assert in_a_copy(compilers).split() == ["22"] * 3
    assert not old.exists()
    assert len(list(folder.rglob("*.nbc"))) == len(list(folder.rglob("*.nbi"))) == 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_after_fork():
    code = """
        import multiprocessing, nbcma
        def run(seed):
            return nbcma.minimize(nbcma.functions.sphere, [1] * 120, maxiter=30, rng=seed).fun
        first = run(0)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply(run, (0,)) == first)
    """
    assert python(code) == "True\n"


def test_import_is_light():
    code = """
        import sys, nbcma
        print(len(nbcma._native.jit._ENTRIES), {"loky", "tqdm", "matplotlib"} & set(sys.modules))
    """
    assert python(code) == "0 set()\n"


def test_the_core_without_the_jit():
    files = ["tests/variants/test_updates.py", "tests/test_minimize.py"]
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-x",
            "-p",
            "no:cacheprovider",
            "-k",
            "not 37-13 and not 21-7 and not 9-60",
            *files,
        ],
        env=environment(NUMBA_DISABLE_JIT="1"),
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-3000:]


def test_another_default_was_left_out_before():
    fun = numba.njit(lambda x, centre=0.0, scale=1.0: scale * (x[0] - centre) ** 2)
    fun(np.zeros(1), scale=2.0)
    check(minimize(fun, [1.0], args=(3.0,), rng=0), [3])


def test_partial_with_a_keyword_only_parameter():
    @numba.njit
    def fun(x, *, centre):
        return (x[0] - centre) ** 2

    check(minimize(functools.partial(fun, centre=3.0), [0.0], rng=0), [3])


def test_a_literal_as_the_value():
    assert (
        minimize(
            numba.njit(lambda x: 0),
            [0.0],
            constraints={"type": "ineq", "fun": lambda x: x[0] - 3},
            rng=0,
        ).x
        >= 3
    )


def test_star_args_are_not_taken_for_a_tuple():
    fun = numba.njit(lambda x, *rest: (x[0] - len(rest)) ** 2)
    fun(np.zeros(1), 1, 2)
    check(minimize(fun, [0.0], args=((1, 2),), rng=0), [1])


SAME_NAME = """
import runpy, sys, nbcma, numba, numpy as np

def closure(centre):
    @numba.njit(cache=True)
    def fun(x):
        return (x[0] - centre) ** 2
    return fun

def module(centre):
    return runpy.run_path(f"model{centre}.py", run_name="__main__")["fun"]

funs = [make(int(centre)) for make in (closure, module) for centre in sys.argv[1:]]
for fun in funs:
    fun(np.zeros(1))
print(*(nbcma.minimize(fun, [0.0], 1.0, maxiter=30, rng=0).x.round(1)[0] for fun in funs))
"""


def test_cached_functions_of_one_name(tmp_path):
    for centre in 1, 5:
        model = f"import numba\nfun = numba.njit(cache=True)(lambda x: (x[0] - {centre}) ** 2)"
        (tmp_path / f"model{centre}.py").write_text(model)
    (tmp_path / "both.py").write_text(SAME_NAME)
    for centres in ["1"], ["5"], ["1", "5"]:
        found = subprocess.check_output(
            [sys.executable, "both.py", *centres], cwd=tmp_path, env=environment(), text=True
        )
        assert found.split() == [f"{centre}.0" for centre in centres] * 2


@pytest.mark.parametrize(
    "abuse",
    [
        lambda x, kept: kept.append(x),
        lambda x, kept: kept.append(x[1:]),
        lambda x, kept: kept.append(weakref.ref(x)),
        lambda x, kept: x.fill(np.nan),
        lambda x, kept: x.flags.owndata and x.resize(1, refcheck=False),
        lambda x, kept: x.resize((2, 2), refcheck=False),
        lambda x, kept: x.setflags(write=False),
    ],
)
def test_a_python_objective_owns_its_argument(abuse):
    kept, copies = [], []

    def fun(x):
        assert x.shape == (4,)
        assert x.flags.writeable
        copies.append(x.copy())
        abuse(x, kept)
        return rosenbrock(copies[-1])

    given = {"x0": np.zeros(4), "sigma0": 1, "maxiter": 20, "rng": 0}
    assert_same(minimize(fun, **given), minimize(rosenbrock, **given))
    for one, seen in zip(kept, copies, strict=False):
        if isinstance(one, weakref.ref):
            assert one() is None or np.array_equal(one(), seen)
        else:
            assert np.array_equal(one, seen[-one.size :])


def test_a_python_objective_leaks_no_reference():
    value, box = np.float64(1.5), np.array([2.5])
    calls, before = itertools.count(), [sys.getrefcount(value), sys.getrefcount(box)]
    minimize(lambda x: box if next(calls) % 2 else value, np.zeros(3), 1, maxiter=50)
    assert next(calls) > 100
    assert [sys.getrefcount(value), sys.getrefcount(box)] == before


@numba.njit
def _number(x):
    x[0], total = np.nan, x[0] + x[1]  # its argument is its own too
    return total


@numba.njit
def _array(x, scale):
    return scale * x[:2]


@numba.njit
def _tuple(x):
    return x[2], x[3] > 1.0


@numba.njit
def _uneven(x):
    return np.ones(1 if x[0] == 3.0 else 2)


def test_compiled_constraints_give_the_same_run():
    def solve(wrap):
        constraints = [
            NonlinearConstraint(wrap(_number), 3, np.inf), LinearConstraint([[1, 0, 0, -1]], ub=2),
            {"type": "ineq", "fun": wrap(_array), "args": (2.0,)},
            NonlinearConstraint(wrap(_tuple), [1, -1], [1, 2]),
        ]  # fmt: skip
        native = Constraints(constraints, None, Space.parse(np.ones(4), 1, None, None)).native()
        return native, minimize(sphere, np.full(4, 3.0), 1, constraints=constraints, rng=0)

    (native, ours), (none, theirs) = solve(lambda g: g), solve(lambda g: lambda *args: g(*args))
    assert (len(native), none) == (4, None)
    assert_same(ours, theirs)
    check(ours, [1.5, 1.5, 1, 1], atol=1e-4)  # True means feasible
    with pytest.raises(ValueError, match="same number"):
        minimize(sphere, np.full(4, 3.0), 1, constraints={"type": "ineq", "fun": _uneven})


def test_compile_fills_the_cache():
    """In the cache of the other tests. The first process shows that they add nothing it needs."""
    solve = """
        import nbcma, numpy as np
        from nbcma.__main__ import main
        from numba.core import event
        from scipy.optimize import LinearConstraint
        {}
        with event.install_recorder({!r}) as events:
            for given in [
                dict(variant="auto", maxfev=999), dict(variant="xnes-lra", history=True),
                dict(bounds=[(0, 5)], integrality=[1, 0, 0], noise=True),
                dict(constraints=LinearConstraint([1, 1, 1], 1), restarts="ipop"),
                dict(hessian=True), dict(integrality=True),
            ]:
                nbcma.minimize(lambda x: x @ x, np.ones(3), rng=0, **given)
        print(len(events.buffer))
    """
    said = python(
        solve.format("main(['--compile'])", "numba:compiler_lock")
    )  # loading takes it too
    assert jit.compiled(tell).stats.cache_path in said
    assert said.split()[-1] == "0"
    assert python(solve.format("", "numba:compile")) == "0\n"


def test_the_cache_key_is_the_same_from_a_zip(tmp_path):
    with zipfile.ZipFile(tmp_path / "nbcma.zip", "w") as archive:
        for file in PACKAGE.rglob("*.py"):
            archive.write(file, file.relative_to(PACKAGE.parent))
    code = "from nbcma._native import jit; print(jit.sources(), '.zip' in jit.__file__)"
    zipped = python(code, cwd=tmp_path, PYTHONPATH=str(tmp_path / "nbcma.zip")).split()
    assert zipped == [jit.sources(), "True"]

"""Start-up, threads, workers, bounds, checkpoints, memory and very large dimensions."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import nbcma
from nbcma.functions import ellipsoid, rastrigin, rosenbrock
from perf.timing import clocked, race


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | environment, text=True)


def solve(n, generations, fun=ellipsoid, **options):
    return nbcma.minimize(fun, np.full(n, 3.0), 2, maxiter=generations, rng=1, **options)


def ratio(ours, plain, seconds=3.0):
    times = race({"ours": ours, "plain": plain}, seconds)
    return times["ours"] / times["plain"]


def startup():
    """The first solve of a new process, as a multiple of `import numba, scipy.optimize`."""
    code = "import nbcma; nbcma.minimize(nbcma.functions.rosenbrock, [0] * 20, 0.1, rng=0)"
    cold, warm, base = [], [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            run = partial(python, code, NUMBA_CACHE_DIR=cache)
            cold.append(clocked(run))
            for _ in range(3):
                warm.append(clocked(run))
                base.append(clocked(partial(python, "import numba, scipy.optimize")))
    for name, times in ("empty cache", cold), ("full cache", warm):
        print(f"{name}: {min(times):.2f} s, {min(times) / min(base):.2f} times")


def blas():
    """Time with default BLAS threads over the time with one."""

    def single(n):
        with threadpool_limits(1):
            return clocked(partial(solve, n, 100))

    def report(state):
        for n in 100, 200, 1000:
            times = np.min(
                [(clocked(partial(solve, n, 100)), single(n)) for _ in range(15)], axis=0
            )
            print(f"other core {state}, n = {n}: {times[0] / times[1]:.2f}")

    report("idle")
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as load:
        try:
            report("busy")
        finally:
            load.kill()


def threads():
    """Throughput of two threads, each with its own compiled run, over that of one."""
    with ThreadPoolExecutor(2) as pool:
        for n, generations in (10, 20_000), (100, 5000):
            run = partial(
                solve, n, generations, rosenbrock, restarts="bipop", max_restarts=99, maxfev=1e6
            )
            gain = 2 / ratio(
                lambda run=run: [job.result() for job in [pool.submit(run), pool.submit(run)]], run
            )
            print(f"n = {n}: {gain:.2f}")


def busy(x):
    end = time.process_time() + 0.02
    while time.process_time() < end:
        pass
    return x @ x


def workers():
    """Throughput of two workers over one on a 20 ms objective, the pool's start included."""
    times = [clocked(partial(solve, 10, 100, busy, workers=count)) for count in (1, 2)]
    print(f"1,002 evaluations: {times[0] / times[1]:.2f}")


def bounds():
    """A generation's time with bounds over that without. A one-generation call is taken off."""
    boxes = {"none": None, "inside": [(-5, 9)], "on a bound": [(0, 9)]}
    solve(2, 1, bounds=boxes["inside"])  # compiles
    for n, count in (10, 300), (40, 1000):
        calls = {
            (name, k): partial(solve, n, k, bounds=box, tol=0)
            for name, box in boxes.items()
            for k in (1, count)
        }
        times = race(calls)
        each = {
            name: (times[name, count] - times[name, 1]) / (calls[name, count]().nit - 1)
            for name in boxes
        }
        for name in "inside", "on a bound":
            print(f"n = {n}, optimum {name}: {each[name] / each['none']:.2f}")


def checkpoint():
    """A run's time with a checkpoint over that without, for fast generations."""
    run = partial(solve, 40, 200_000, rastrigin, restarts="bipop", max_restarts=99, maxfev=3e6)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.npz")
        print(f"n = 40: {ratio(lambda: (run(checkpoint=path), path.unlink()), run):.3f}")


def peak_megabytes(call):
    code = f"""
import nbcma, numpy as np, re
from nbcma.functions import *
result = nbcma.minimize({call}, rng=0)
# Not getrusage, whose peak is inherited from the parent.
print(result.nit, int(re.search('VmHWM:(.*)kB', open('/proc/self/status').read())[1]) // 1024)
"""
    python(code)  # so that compiling does not set the peak
    return "{} generations, {} MB".format(*python(code).split())


def memory():
    """Peak resident memory of a whole process (Linux)."""
    for history in False, True:
        for generations in 10**4, 10**6:
            limits = f"maxiter={generations}, history={history}"
            call = "additive_noise(sphere, 1e6), np.ones(10), 1, 'lra-cma', restarts='ipop'"
            print(f"history={history}:", peak_megabytes(f"{call}, {limits}"))
    with tempfile.TemporaryDirectory() as folder:
        for variant in "sep-cma", "lm-ma":
            call = f"sphere, np.ones(100_000), 0.01, {variant!r}, maxiter=60"
            print(f"{variant}, n = 100,000:", peak_megabytes(call))
            extras = f"history=True, checkpoint={folder!r} + '/%d' % __import__('os').getpid()"
            print("  with history and checkpoint:", peak_megabytes(f"{call}, {extras}"))


def large():
    """Microseconds per evaluation at n = 10,000 and 100,000. n log n would grow 12.3 times."""
    for variant in "sep-cma", "lm-ma":
        runs = {n: partial(solve, n, 150, variant=variant) for n in (10_000, 100_000)}
        small, big = (1e6 * seconds / runs[n]().nfev for n, seconds in race(runs, 0).items())
        print(f"{variant}: {small:.0f} and {big:.0f}, {big / small:.1f} times")


def main():
    parts = {
        f.__name__: f for f in (startup, blas, threads, workers, bounds, checkpoint, memory, large)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    solve(2, 1)
    for name in parser.parse_args().only:
        print(f"\n== {parts[name].__doc__}", flush=True)
        parts[name]()


if __name__ == "__main__":
    main()

"""`updating="immediate"` against `"deferred"`, with an objective that sleeps for lognormal times.

"Busy" is the share of the workers' time that they spend in the objective. Both that and the time
count from the end of the first evaluation, which waits until all workers have started.
"""

import argparse
import contextlib
import os
import tempfile
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import nbcma

N, SIGMA, TARGET = 10, 0.7, 1e-8
X0 = np.full(N, 3.0)
WEIGHTS = {"sphere": np.ones(N), "ellipsoid": np.logspace(0, 6, N)}


class Sleeper:
    """Logs when each evaluation began and was to end. A copy signs in when it reaches a process."""

    def __init__(self, function, median, folder, copies):
        self.weights, self.median, self.folder, self.copies = (
            WEIGHTS[function], median, folder, copies,
        )  # fmt: skip

    def __setstate__(self, state):
        vars(self).update(state)
        (self.folder / f"{os.getpid()}.up").touch()

    def __call__(self, x):
        while (x == X0).all() and len(list(self.folder.glob("*.up"))) < self.copies:
            time.sleep(0.1)
        seconds = self.median * np.random.default_rng(zlib.crc32(x)).lognormal(0, SIGMA)
        began = time.time()
        with (self.folder / "log").open("a") as log:
            log.write(f"{began} {began + seconds}\n")
        time.sleep(seconds)
        return self.weights @ x**2


@contextlib.contextmanager
def pool(kind, count):
    if kind == "processes":
        yield count
    elif kind == "threads":
        with ThreadPoolExecutor(count) as threads:
            yield threads
    else:
        from distributed import Client

        options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
        with Client(n_workers=2, threads_per_worker=count // 2, **options) as client:
            yield client


def measure(options, count, seed, **keywords):
    """Seconds to the target, the busy share and the evaluations."""
    with tempfile.TemporaryDirectory() as name, pool(options.pool, count) as workers:
        folder, copies = Path(name), count * (options.pool == "processes")
        fun = Sleeper(options.function, options.median, folder, copies)
        result = nbcma.minimize(fun, X0, 2.0, workers=workers, ftarget=TARGET, rng=seed, **keywords)
        end, spans = time.time(), np.loadtxt(folder / "log")
    assert result.success, result.message
    start = spans[0, 1]
    busy = np.diff(spans.clip(start, end)).sum()
    return end - start, busy / (count * (end - start)), result.nfev


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pool", choices=["threads", "processes", "dask"], default="threads")
    parser.add_argument("--function", choices=WEIGHTS, default="sphere")
    parser.add_argument("--workers", type=int, nargs="+", default=[16, 64])
    parser.add_argument("--median", type=float, default=0.2, help="seconds an evaluation")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--small", action="store_true", help="also with the serial popsize")
    options = parser.parse_args()
    print(f"{options.function} on {options.pool}, medians of {options.seeds} seeds")
    print("workers  updating   popsize  seconds   busy  evaluations  sooner")
    for count in options.workers:
        # Waiting is at its best with one point for each worker.
        rows = [("deferred", count), ("immediate", None)]
        rows += [("immediate", 4 + int(3 * np.log(N)))] * options.small
        waiting = None
        for updating, popsize in rows:
            seconds, busy, nfev = np.median(
                [
                    measure(options, count, seed, updating=updating, popsize=popsize)
                    for seed in range(options.seeds)
                ],
                axis=0,
            )
            waiting = waiting or seconds
            print(
                f"{count:7}  {updating:9}  {popsize or 'default':>8}  {seconds:7.1f}  {busy:5.1%}"
                f"  {nfev:11.0f}  {waiting / seconds:6.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()

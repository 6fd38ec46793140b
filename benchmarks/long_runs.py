"""What does it cost to watch a long run, and how promptly does it stop?"""

import functools
import os
import signal
import tempfile
import threading
import time
from collections.abc import Iterator

import jax
import numpy as np

import badag_jax as bj
from benchmarks.problems import data
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import best_times, timed


def rows(steps: int) -> Iterator[Row]:
    problem, x0 = bj.LeastSquares(*data.gaussian(1000, 500)), np.zeros(500)
    run = functools.partial(bj.solve, noise=0.3, tol=0, max_steps=steps)

    def watched() -> bj.Solution:
        with tempfile.TemporaryDirectory() as folder:
            return run(problem, x0, progress=True, time_limit=1e6, checkpoint=f"{folder}/run")

    whole = jax.jit(run)
    plain, chunked, everything = best_times([lambda: whole(problem, x0), lambda: run(problem, x0), watched], 3)
    yield {"what": f"{steps:,} steps in one compiled loop, s", "measured": plain}
    yield {"what": "a plain call, which pauses, ÷ that loop", "measured": f"{chunked / plain:.2f}"}
    yield {"what": "with a bar, a time limit and a checkpoint, ÷ that loop", "measured": f"{everything / plain:.2f}"}
    endless = functools.partial(run, problem, x0, max_steps=2 * 10**9)
    yield {"what": "seconds past a limit of 2 s", "measured": timed(lambda: endless(time_limit=2))[0] - 2}
    signal.signal(signal.SIGINT, signal.default_int_handler)
    began = time.perf_counter()
    threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        endless()
    except bj.Interrupted:
        yield {"what": "seconds from Ctrl-C to the exception", "measured": time.perf_counter() - began - 2}


def main() -> None:
    chosen = options(__doc__, "long_runs")
    publish(chosen, "stopping", rows(40_000 if chosen.quick else 400_000))


if __name__ == "__main__":
    main()

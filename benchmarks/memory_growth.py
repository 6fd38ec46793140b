"""How time and memory grow, and how promptly a run stops. Each memory figure comes from a process of its own."""

import functools
import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import badag_jax as bj
from benchmarks.problems import data
from benchmarks.tools.options import options
from benchmarks.tools.processes import alone, measure, megabytes
from benchmarks.tools.tables import Row, report
from benchmarks.tools.timing import best_times, timed


def history_row(steps: int) -> Row:
    problem = bj.LeastSquares(*data.gaussian(40, 20))

    def run(**extra: Any) -> bj.Solution:
        return bj.sweep(
            problem, np.zeros(20), noise=[0, 0.3], tol=0, max_steps=steps, check_every=1, history=True, **extra
        )

    run(time_limit=0)
    return {"steps": steps, "history, MB": 20 * (steps + 1) * 20 / 2**20} | measure(run)


def size_row(height: int, width: int, runs: int, batch_size: int | None, steps: int) -> Row:
    A, b = data.gaussian(height, width)

    def run(steps: int) -> bj.Solution:
        driver: Any = functools.partial(bj.sweep, seeds=runs, batch_size=batch_size) if runs > 1 else bj.solve
        return driver(bj.LeastSquares(A, b), np.zeros(width), noise=0.3, tol=0, max_steps=steps)

    run(0)
    row = {"least squares": f"{height:,} × {width:,}", "runs": runs, "batch_size": batch_size or ""}
    return row | {"matrix, MB": A.nbytes / 2**20} | measure(lambda: run(steps))


def repeat_rows(calls: int) -> list[Row]:
    (A, b), rows = data.gaussian(200, 100), []
    for call in range(1, calls + 1):
        bj.solve(bj.LeastSquares(A + call * 1e-6, b), np.zeros(100), key=call, noise=0.1, max_steps=200, history=True)
        if call in (calls // 100, calls // 10, calls // 2, calls):
            rows.append({"solves": call, "memory in use, MB": megabytes("VmRSS")})
    return rows


def host_rows(steps: int) -> Iterator[Row]:
    problem, x0 = bj.LeastSquares(*data.gaussian(1000, 500)), np.zeros(500)
    run = functools.partial(bj.solve, noise=0.3, tol=0, max_steps=steps)

    def watched() -> bj.Solution:
        with tempfile.TemporaryDirectory() as folder:
            return run(problem, x0, progress=True, time_limit=1e6, checkpoint=f"{folder}/run")

    whole = jax.jit(run)
    plain, chunked, everything = best_times([lambda: whole(problem, x0), lambda: run(problem, x0), watched], 3)
    yield {"what": f"{steps:,} steps in one compiled loop, s", "result": plain}
    yield {"what": "in chunks, as a ratio", "result": f"{chunked / plain:.3f}"}
    yield {"what": "with bar, time limit and checkpoint, as a ratio", "result": f"{everything / plain:.3f}"}
    endless = functools.partial(run, problem, x0, max_steps=2 * 10**9)
    yield {"what": "seconds past a limit of 2 s", "result": timed(lambda: endless(time_limit=2))[0] - 2}
    signal.signal(signal.SIGINT, signal.default_int_handler)
    began = time.perf_counter()
    threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        endless()
    except bj.Interrupted:
        yield {"what": "seconds from Ctrl-C to the exception", "result": time.perf_counter() - began - 2}


def straggler_rows(steps: int) -> Iterator[Row]:
    problem = bj.LeastSquares(*data.gaussian(1000, 500))

    def run(slow: int) -> bj.Solution:
        def start(key: jax.Array) -> np.ndarray:
            return np.full(500, 1e6 * (int(jax.random.key_data(key)[1]) < slow))

        return bj.sweep(problem, start, seeds=64, tol=1e-3, max_steps=steps)

    for slow in (64, 1):
        yield {
            f"of 64 runs, those that take all {steps:,} steps": slow,
            "seconds": best_times([functools.partial(run, slow)], 1)[0],
        }


def main() -> None:
    chosen = options(__doc__, "scaling", ["history", "size", "repeat", "host", "stragglers"])
    less = 10 if chosen.quick else 1
    # With this, the C library gives large freed arrays back at once, so the figures show live memory.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "131072"
    sizes: list[tuple[Any, ...]] = [
        (1000, 500, 1, None),
        (10_000, 5000, 1, None),
        (1000, 500, 40, None),
        (1000, 500, 400, None),
    ]
    sizes += [(1000, 500, 4000, 200), (10_000, 500, 40, None)]
    parts: dict[str, Callable[[], Any]] = {
        "history": lambda: [alone(history_row, steps // less) for steps in (20_000, 60_000, 200_000)],
        "size": lambda: [alone(size_row, *case, 2000 // less) for case in (sizes[:3:2] if chosen.quick else sizes)],
        "repeat": lambda: alone(repeat_rows, 1000 // less),
        "host": lambda: list(host_rows(400_000 // less)),
        "stragglers": lambda: list(straggler_rows(50_000 // less)),
    }
    for name in chosen.only:
        report(chosen.out, name, parts[name]())


if __name__ == "__main__":
    main()

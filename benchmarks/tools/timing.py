"""Fair timing on a shared machine."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - began, result


def first_call_times(works: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    """The best time of each from empty caches, compilation included. They take turns."""

    def cold(work: Callable[[], Any]) -> float:
        jax.clear_caches()
        return timed(work)[0]

    return [min(times) for times in zip(*([cold(work) for work in works] for _ in range(repeats)), strict=True)]


def best_times(works: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    """The best warm time of each. They take turns, so that a slow minute on a shared machine hits them all."""
    best = [float("inf")] * len(works)
    for _ in range(repeats + 1):
        for index, work in enumerate(works):
            # BLAS threads spin for a moment after their last job, and would take a core from this one.
            time.sleep(0.12)
            seconds = timed(work)[0]
            # A short call is repeated, since the first after a sleep finds the caches cold.
            best[index] = min(best[index], seconds, *(timed(work)[0] for _ in range(min(10, int(0.2 / seconds)))))
    return best


def tuned_threads(work: Callable[[], Any], trial: Callable[[], Any] | None = None) -> Callable[[], Any]:
    """`work` with one BLAS thread or all, whichever is faster for it, or for a shorter `trial` in its place.

    With all of them, a peer in SciPy or scikit-learn can be ten times slower.
    """
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController()

    def with_threads(threads: int | None, work: Callable[[], Any]) -> Any:
        with libraries.limit(limits=threads, user_api="blas"):
            return work()

    one, every = best_times([functools.partial(with_threads, threads, trial or work) for threads in (1, None)], 1)
    return functools.partial(with_threads, 1 if one < every else None, work)

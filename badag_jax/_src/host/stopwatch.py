"""The time of a call's steps without that of compiling, which plots need."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_compilations = [0]


def _count(event: str, duration_secs: float, **kwargs: Any) -> None:
    _compilations[0] += "compile" in event


jax.monitoring.register_event_duration_secs_listener(_count)


class Stopwatch:
    """An advance in which JAX compiled something is taken to have had the pace of the others."""

    def __init__(self, steps: np.ndarray) -> None:
        """`steps` are those of each run so far."""
        self.continue_from(steps, np.zeros(2))
        self._seconds = 0.0
        self._timed = self._all = 0

    def continue_from(self, steps: Any, totals: np.ndarray) -> None:
        """Goes on from the `totals` of an earlier call."""
        self._origin = int(np.sum(steps, dtype=np.int64))
        self._earlier = totals

    def timed(self, advance: Callable[[], int]) -> tuple[int, float]:
        """Returns the steps that `advance` has returned, and its seconds."""
        began, before = time.monotonic(), _compilations[0]
        steps = advance()
        seconds = time.monotonic() - began
        self._all += max(steps, 0)
        if _compilations[0] == before:
            self._seconds += seconds
            self._timed += max(steps, 0)
        return steps, seconds

    def totals(self, steps: np.ndarray) -> np.ndarray:
        """Returns the seconds, and the steps of all runs that they were spent on."""
        if not self._timed:
            return self._earlier
        return self._earlier + [self._seconds * self._all / self._timed, np.sum(steps, dtype=np.int64) - self._origin]

    def per_step(self, steps: np.ndarray) -> float:
        """Returns the seconds of one step of one run, or NaN if no step was timed."""
        seconds, taken = self.totals(steps)
        return seconds / taken if taken else np.nan

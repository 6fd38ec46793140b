"""The time of a call's steps without that of compiling, tests and metrics."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

_compilations = [0]


def _count(event: str, duration_secs: float, **kwargs: Any) -> None:
    _compilations[0] += "compile" in event


jax.monitoring.register_event_duration_secs_listener(_count)


SAMPLE = 0.03
"""The steps are timed alone for this share of the time so far."""
LEAST_SECONDS, LEAST_STEPS = 0.2, 16
"""A shorter call is not worth the copy of its state, which takes some milliseconds."""
LEAST_WITH_HISTORY = 0.01
"""These are the least seconds of a call whose tests are recorded, and may well take most of its time."""


class Stopwatch:
    """An advance in which JAX compiled something is taken to have had the pace of the others."""

    def __init__(self, steps: np.ndarray, history: bool = False) -> None:
        """`steps` are those of each run so far."""
        self._least = LEAST_WITH_HISTORY if history else LEAST_SECONDS
        self.continue_from(steps, np.zeros(2))
        self._seconds = 0.0
        self._timed = self._all = 0
        self._aside = self._sampled_at = 0.0
        self.new_batch()
        self._share = 1.0
        """The steps take this share of the time."""

    def continue_from(self, steps: Any, totals: np.ndarray) -> None:
        """Goes on from the `totals` of an earlier call."""
        self._origin = int(np.sum(steps, dtype=np.int64))
        self._earlier = totals

    def new_batch(self) -> None:
        self._recent = np.zeros(2)
        """The seconds and the steps of the batch that is under way."""

    def timed(self, advance: Callable[[], int]) -> tuple[int, float]:
        """Returns the steps that `advance` has returned, and its seconds."""
        began, before, self._aside = time.monotonic(), _compilations[0], 0.0
        steps = advance()
        seconds = time.monotonic() - began
        self._all += max(steps, 0)
        if _compilations[0] == before:
            self._recent += [seconds, max(steps, 0)]
            self._seconds += seconds - self._aside
            self._timed += max(steps, 0)
        return steps, seconds

    @contextlib.contextmanager
    def aside(self, wanted: bool = True) -> Iterator[None]:
        """A context in an advance, whose time does not count."""
        began = time.monotonic()
        try:
            yield
        finally:
            self._aside += (time.monotonic() - began) * wanted

    def calibrate(self, steps_alone: Callable[[float, int], float]) -> None:
        """Compares the batch's pace with that of its `steps_alone`, each time that the call has tripled in length."""
        seconds, steps = self._recent
        if seconds >= self._least and steps >= LEAST_STEPS and self._seconds >= 3 * self._sampled_at:
            before, self._sampled_at = _compilations[0], self._seconds
            pace = steps_alone(SAMPLE * seconds, max(1, int(SAMPLE * steps)))
            if pace > 0 and _compilations[0] == before:
                self._share = min(1.0, pace * steps / seconds)

    def totals(self, steps: np.ndarray) -> np.ndarray:
        """Returns the seconds, and the steps of all runs that they were spent on."""
        if not self._timed:
            return self._earlier
        return self._earlier + [
            self._share * self._seconds * self._all / self._timed,
            np.sum(steps, dtype=np.int64) - self._origin,
        ]

    def per_step(self, steps: np.ndarray) -> float:
        """Returns the seconds of one step of one run, or NaN if no step was timed."""
        seconds, taken = self.totals(steps)
        return seconds / taken if taken else np.nan

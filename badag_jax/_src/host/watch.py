"""What the host does between two chunks of steps: mind the time, Ctrl-C, the progress bar and the checkpoint."""

import signal
import threading
import time
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from badag_jax._src.host.stopwatch import Stopwatch
from badag_jax._src.loop.run import Run
from badag_jax._src.solution import Interrupted, Solution
from badag_jax._src.status import Status

CHUNK_SECONDS = 0.2
"""A chunk is long enough to hide the cost of a call, and short enough for a prompt stop."""

BYTES_PER_SECOND = 1e8
LONGEST_CHUNK = 2.0
"""Each chunk copies the state a few times, so one run with a large state gets longer chunks."""

GROWTH = 16
"""A chunk is at most this much longer than the last, which may have been too short to contain a test."""

SAVE_SECONDS = 1.0
SAVE_SHARE = 0.02
"""Checkpoints are at least `SAVE_SECONDS` apart, and further if they would take more than this share of the time."""


class Watch:
    """In this context Ctrl-C only sets `stop_status`, so that the run stops in a consistent state."""

    def __init__(
        self,
        deadline: float,
        budget: int,
        progress: bool,
        save: Callable[[Run], None] | None,
        distributed: bool,
        stopwatch: Stopwatch,
    ) -> None:
        self.stopwatch = stopwatch
        self.stop_status: Status | None = None
        self.failure: OSError | None = None
        """If a write of the checkpoint has failed, the run stops as after Ctrl-C."""
        self._deadline = deadline
        self._budget = budget
        self._save = save
        self._distributed = distributed
        self._next_save = time.monotonic() + SAVE_SECONDS
        self._last_save_took = 0.0
        self.save_is_due = False
        self.chunk = 1
        self._first = True
        self._seconds = CHUNK_SECONDS
        self._pressed = self._catching = False
        self._bar = None
        if progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=budget, unit="step")

    def __enter__(self) -> Self:
        main = threading.current_thread() is threading.main_thread()
        self._catching = main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._catching:
            signal.signal(signal.SIGINT, self._on_interrupt)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._catching:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._bar is not None:
            self._bar.close()

    def _on_interrupt(self, *_: Any) -> None:
        if self._pressed:
            raise KeyboardInterrupt
        self._pressed = True

    @property
    def must_stop(self) -> bool:
        """Tells whether to give up an advance. Several processes can agree on that only between two."""
        return not self._distributed and (self._pressed or time.monotonic() >= self._deadline)

    def raise_if_stopped(self, solution: Solution) -> None:
        """Raises after Ctrl-C or a failed write. Either error holds the `solution`."""
        stopped = Interrupted(solution)
        if self.failure is not None:
            self.failure.add_note(f"The `checkpoint` could not be written. {stopped}")
            self.failure.solution = solution  # type: ignore[attr-defined]
            raise self.failure
        if self._pressed or self.stop_status == Status.INTERRUPTED:
            raise stopped

    def allow_for(self, state: Any) -> None:
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(state))
        self._seconds = max(CHUNK_SECONDS, min(size / BYTES_PER_SECOND, LONGEST_CHUNK))

    def next_pause(self, clock: int, period: int) -> int:
        """Long chunks end where the cache is rebuilt, so that a run restarted from there is the same to the bit."""
        pause = clock + self.chunk
        return pause - pause % period if self.chunk >= period else pause

    def after_chunk(self, steps: int, seconds: float) -> None:
        """Sizes the next chunk, and decides whether to stop and whether to save. All processes decide alike."""
        now = time.monotonic()
        allowed = min(self._seconds, max(self._deadline - now, 0))
        chunk = max(1, int(steps * allowed / max(seconds, 1e-6))) if steps > 0 else self.chunk
        chunk = chunk if self._first else min(chunk, GROWTH * self.chunk)
        requests = np.array(
            [
                -min(chunk, 2**30),
                self._pressed or self.failure is not None,
                now >= self._deadline,
                now >= self._next_save,
            ],
            np.int32,
        )
        if self._distributed:
            from jax.experimental import multihost_utils

            requests = np.max(multihost_utils.process_allgather(requests), axis=0)
        self.chunk = -int(requests[0])
        self._first = False
        if requests[1] or requests[2]:
            self.stop_status = Status.INTERRUPTED if requests[1] else Status.TIME_LIMIT
        self.save_is_due = bool(requests[3])

    def save(self, snapshot: Callable[[], Run]) -> None:
        if self._save is not None:
            began = time.monotonic()
            try:
                self._save(snapshot())
            except OSError as error:
                self.failure = error
            # One slow save says nothing of the next: it may have compiled something, or met a busy disk.
            took = time.monotonic() - began
            self._next_save = time.monotonic() + max(SAVE_SECONDS, min(took, self._last_save_took) / SAVE_SHARE)
            self._last_save_took = took
            self.save_is_due = False

    @property
    def showing(self) -> bool:
        return self._bar is not None

    def show(self, left: np.ndarray, status: np.ndarray, optimality: np.ndarray, value: np.ndarray) -> None:
        """Show the mean steps of the runs still going, and their worst optimality, or failing that their best loss."""
        assert self._bar is not None
        going = status < 0
        shown = going if going.any() else np.ones_like(going)
        known = optimality[shown & np.isfinite(optimality)]
        note = f"optimality {known.max():.2e}" if known.size else ""
        if not known.size and (losses := value[shown & np.isfinite(value)]).size:
            note = f"loss {losses.min():.4g}"
        if status.size > 1:
            finished = ~going & ~np.isin(status, (Status.TIME_LIMIT, Status.INTERRUPTED))
            note = f"{note}, {np.count_nonzero(finished)}/{status.size} runs finished".removeprefix(", ")
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(self._budget - int(left[shown].mean()) - self._bar.n)

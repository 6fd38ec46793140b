"""The one loop on the host. Between two advances it minds the time, Ctrl-C, the progress bar and the checkpoint.

What an advance is, is up to the `Batch`: a chunk of compiled steps, a call of a host oracle, or a part of the Newton
check.
"""

import functools
from collections.abc import Iterable

import numpy as np

from badag_jax._src.host.table import Table
from badag_jax._src.host.watch import Watch
from badag_jax._src.solution import Solution


class Batch:
    """Runs that advance together."""

    rows: np.ndarray
    """Their places in the table."""
    going: bool
    """Whether there is more to do."""
    must_save: bool = False
    """Whether the checkpoint is to be written now, however recent it is."""
    outlives_errors: bool = False
    """Whether the runs are still whole after `advance` has raised."""

    def advance(self, watch: Watch) -> int:
        """Takes about `watch.chunk` steps, and returns how many they were."""
        raise NotImplementedError

    def wind_up(self) -> None:
        """Makes the runs fit to be handed over before their end. Those that are cut short keep a negative status."""

    def solution(self) -> Solution:
        """The runs as they can be gone on from."""
        raise NotImplementedError

    def standing(self) -> tuple[np.ndarray, ...]:
        """Their steps, statuses, optimalities and values."""
        raise NotImplementedError


def drive(batches: Iterable[Batch], runs: Table, watch: Watch) -> None:
    """Takes each batch to its end, or until `watch` says to stop, and leaves the results in `runs`."""

    def snapshot(batch: Batch) -> Solution:
        runs.put(batch.rows, batch.solution())
        return runs.whole()

    for batch in batches:
        while batch.going and watch.stop_status is None:
            try:
                steps, seconds = watch.stopwatch.timed(functools.partial(batch.advance, watch))
            except BaseException:
                if batch.outlives_errors:
                    watch.save(functools.partial(snapshot, batch))
                raise
            watch.after_chunk(steps, seconds)
            if watch.showing:
                watch.show(*runs.standing(batch.rows, *batch.standing()))
            if batch.going and watch.stop_status is None and (batch.must_save or watch.save_is_due):
                watch.save(functools.partial(snapshot, batch))
        if batch.going:
            batch.wind_up()
        runs.put(batch.rows, batch.solution())
        if batch.going:
            runs.mark_unfinished(batch.rows, watch.stop_status)

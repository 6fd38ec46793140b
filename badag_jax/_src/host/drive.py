"""The one loop on the host. Between two advances it minds the time, Ctrl-C, the progress bar and the checkpoint.

What an advance is, is up to the `Batch`: a chunk of compiled steps, a call of a host oracle, or a part of the Newton
check.
"""

import functools
from collections.abc import Iterable

import numpy as np

from badag_jax._src.host.table import Table
from badag_jax._src.host.watch import Watch
from badag_jax._src.loop.run import Run


class Batch:
    """A batch is some runs that advance together."""

    rows: np.ndarray
    """`rows` are the places of the runs in the table."""
    going: bool
    """`going` is true if there is more to do."""
    must_save: bool = False
    """`must_save` is true if the checkpoint is to be written now, however recent it is."""
    outlives_errors: bool = False
    """`outlives_errors` is true if the runs are still whole after `advance` has raised."""

    def advance(self, watch: Watch) -> int:
        """Takes about `watch.chunk` steps, and returns how many they were."""
        raise NotImplementedError

    def wind_up(self) -> None:
        """Makes the runs fit to be handed over before their end. Those that are cut short keep a negative status."""

    def time_steps_alone(self, budget: float, steps: int) -> float:
        """Returns the seconds of a step without tests, or NaN if its advances have left those out already."""
        return np.nan

    def result(self) -> Run:
        """Returns the runs as they can be gone on from."""
        raise NotImplementedError

    def standing(self) -> tuple[np.ndarray, ...]:
        """Returns the steps, statuses, optimalities and values of the runs."""
        raise NotImplementedError


def drive(batches: Iterable[Batch], runs: Table, watch: Watch) -> None:
    """Takes each batch to its end, or until `watch` says to stop, and leaves the results in `runs`."""

    def snapshot(batch: Batch) -> Run:
        runs.put(batch.rows, batch.result())
        return runs.whole()

    for batch in batches:
        watch.stopwatch.new_batch()
        if watch.save_is_due:
            watch.save(runs.whole)
        while batch.going and watch.stop_status is None:
            try:
                steps, seconds = watch.stopwatch.timed(functools.partial(batch.advance, watch))
            except BaseException:
                if batch.outlives_errors:
                    watch.save(functools.partial(snapshot, batch))
                raise
            watch.after_chunk(steps, seconds)
            if watch.stop_status is None:
                watch.stopwatch.calibrate(batch.time_steps_alone)
            if watch.showing:
                watch.show(*runs.standing(batch.rows, *batch.standing()))
            if batch.going and watch.stop_status is None and (batch.must_save or watch.save_is_due):
                watch.save(functools.partial(snapshot, batch))
        if batch.going:
            batch.wind_up()
        runs.put(batch.rows, batch.result())
        if batch.going:
            runs.mark_unfinished(batch.rows, watch.stop_status)

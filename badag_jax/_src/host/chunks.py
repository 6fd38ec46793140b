"""The compiled loop, in chunks of steps so that the host stays in control, and in batches of runs.

Batches are regrouped now and then, so that finished runs stop costing time. A round takes every unfinished run to a
fixed step number, and each round is as long as all before it. The batches of a round depend only on step counts, never
on timing, so a sweep gives the same bits when it is repeated or restarted.
"""

import math
from collections.abc import Iterator

import jax
import numpy as np

from badag_jax._src.host.calibration import can_be_timed_alone, seconds_per_step
from badag_jax._src.host.drive import Batch
from badag_jax._src.host.kernel import Kernel, to_host
from badag_jax._src.host.records import Records
from badag_jax._src.host.table import Table
from badag_jax._src.host.watch import Watch
from badag_jax._src.loop.plan import NEVER
from badag_jax._src.loop.run import Run
from badag_jax._src.status import Phase, Status

WORTH_COMPILING = 2e10
"""A batch shrinks only after it has read this many numbers, about as long as it takes to compile a smaller one."""

SHRINK = 4


class Chunks(Batch):
    """It ends when all its runs have, when a proposal is due, or when their clock reaches `horizon`."""

    def __init__(
        self, kernel: Kernel, runs: Table, rows: np.ndarray, size: int, horizon: int, records: Records | None
    ) -> None:
        run, self._limit = runs.take(rows, size)
        self.rows = rows
        self.going = True
        self._kernel = kernel
        self._horizon = horizon
        self._records = records
        self._run = kernel.ready(kernel.place(run) if runs.shape else run)
        self._status, self._clocks = to_host((run.status, run.steps))
        self._moving = self._status < 0

    def advance(self, watch: Watch) -> int:
        period = self._kernel.period
        clock = int(self._clocks[self._moving].min())
        pause = min(watch.next_pause(clock, period), self._horizon)
        if self._records is not None and pause > (full := clock + self._records.span):
            pause = full - full % period if self._records.span >= period else full
        self._note(*self._kernel.advance(self._run, self._limit, pause))
        unfinished = self._status < 0
        # Runs that have stopped short of the pause wait for the check of a proposal.
        self._moving = unfinished & (self._clocks >= pause)
        self.going = bool(self._moving.any()) and pause < self._horizon
        reached = self._clocks[unfinished].min() if unfinished.any() else to_host(self._run.steps).max()
        return min(pause, int(reached)) - clock

    def wind_up(self) -> None:
        """Each run is tested where it stands."""
        before = jax.tree.map(np.array, to_host(self._run.best))
        self._note(*self._kernel.advance(self._run, np.minimum(self._limit, self._clocks), NEVER))
        early = (self._status == Status.MAX_STEPS) & (to_host(self._run.steps) < self._limit)
        self._run = self._run._replace(status=np.where(early, np.int32(Phase.REJOINING), self._status))
        if before is not None:
            # An unbroken run would not have been tested here.
            best, steps, every = to_host((self._run.best, self._run.steps, self._run.state.settings.check_every))
            extra = (steps < self._limit) & (steps % every != 0) & (before.seen >= 0)
            best = jax.tree.map(lambda old, new: np.where(extra.T, old.T, new.T).T, before, best)
            self._run = self._run._replace(best=best if steps.ndim else jax.device_put(best))

    def time_steps_alone(self, budget: float, steps: int) -> float:
        timed = can_be_timed_alone(self._kernel, self._run)
        return seconds_per_step(self._kernel, self._run, budget, steps) if timed else np.nan

    def result(self) -> Run:
        return self._run.tested()

    def standing(self) -> tuple[np.ndarray, ...]:
        steps, *found = to_host((self._run.steps, self._run.optimality, self._run.value))
        return np.where(self._status < 0, np.maximum(self._clocks, steps), steps), self._status, *found

    def _note(self, run: Run, clocks: jax.Array) -> None:
        self._run = run
        run.state.settings.rule.checked(run.state.schedule, None)
        if self._records is not None:
            self._records.add(self.rows, to_host(run.log).new_entries())
        self._status, self._clocks = to_host((run.status, clocks))


def in_chunks(
    kernel: Kernel, runs: Table, cohorts: np.ndarray, batch_size: int | None, records: Records | None
) -> Iterator[Batch]:
    """`cohorts` has a number for each run. Those with one number are run as a sweep of their own."""
    for cohort in np.unique(cohorts):
        members = np.flatnonzero(cohorts == cohort)
        while (runs.status[members] < 0).any():
            for rows, size, horizon in _round(kernel, runs, members, batch_size):
                if (runs.status[rows] < 0).any():
                    yield Chunks(kernel, runs, rows, size, horizon, records)


def _round(
    kernel: Kernel, runs: Table, members: np.ndarray, batch_size: int | None
) -> Iterator[tuple[np.ndarray, int, int]]:
    """Returns the current round's batches: their rows, their padded size, and the step at which the round ends."""
    if not runs.shape:
        yield np.zeros(1, int), 1, NEVER
        return
    steps = runs.steps[members]
    unfinished = runs.status[members] < 0
    devices = 1 if kernel.mesh is None else kernel.mesh.size
    batches = math.ceil(len(steps) / (batch_size or len(steps)))
    share = math.ceil(len(steps) / batches / devices)
    shrink_from = WORTH_COMPILING / (share * batches * kernel.model.step_cost())
    begin = 0
    end = kernel.period
    # A single batch has nothing to gain from a new round until it may shrink.
    while batches == 1 and end < shrink_from:
        end *= 2
    while end <= steps[unfinished].min():
        begin = end
        end = 2 * end
    rows = members[unfinished | (steps > begin)]
    while begin >= shrink_from and share > 1 and 2 * len(rows) <= share * devices:
        share = math.ceil(share / SHRINK)
    for first in range(0, len(rows), share * devices):
        yield rows[first : first + share * devices], share * devices, min(end, NEVER)

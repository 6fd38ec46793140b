"""What a call that the host has driven notes for the printout and the tables."""

import numpy as np

from badag_jax._src.driver.call import Call
from badag_jax._src.driver.prepare import Prepared
from badag_jax._src.host.kernel import to_host
from badag_jax._src.loop.run import Run
from badag_jax._src.problems.batches import MinibatchModel
from badag_jax._src.problems.host_oracle import HostOracle
from badag_jax._src.problems.minibatches import Minibatches
from badag_jax._src.stopping.outcome import Notes


def notes_on(run: Run, call: Call, prepared: Prepared, step_seconds: float) -> Notes:
    model, objective = prepared.model, prepared.objective
    random = bool(objective.is_random) if isinstance(objective, HostOracle) else model.may_be_random
    notes = Notes(first_value=run.first_value, random=random, cached=model.blocks_are_cheap, step_seconds=step_seconds)
    if isinstance(call.problem, Minibatches):
        notes = notes._replace(epoch=call.problem.steps_per_epoch if isinstance(model, MinibatchModel) else 1)
    if run.baseline.travel is not None:
        # What the check found at an earlier point says nothing of the run's last.
        proposed_at, steps, diagnosis = to_host((run.baseline.proposed_at, run.steps, run.baseline.diagnosis))
        notes = notes._replace(diagnosis=np.where(proposed_at == steps, diagnosis, 0))
    if (not_finite := to_host(run.state.not_finite)) is not None:
        notes = notes._replace(skipped=not_finite.batches, lost_state=not_finite.lost_state)
    return notes

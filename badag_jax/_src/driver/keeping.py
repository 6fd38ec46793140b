"""Makes a run ready to keep its best test."""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.early_stopping import Best, EarlyStopping, first_best
from badag_jax._src.loop.run import Run
from badag_jax._src.problems.model import Model


def keeping_its_best(run: Run, stopping: EarlyStopping | bool | None, model: Model) -> Run:
    """Without a `stopping`, a state that has kept a test goes on as it did."""
    stored = run.state.best
    if stored is None and not stopping:
        return run
    state = run.state._without("best")
    if stopping is False:
        return run._replace(state=state)
    own: Any = stopping or stored
    names = ["value"] * model.has_values + model.metric_names
    if own.by not in names:
        remedy = "Pass the metric as `history`" + ", or pass `early_stopping=False`" * (stopping is None)
        raise ValueError(f"`early_stopping` is by {own.by!r}, but this call has only {names}. {remedy}.")
    model_state = [] if state.training is None else jax.tree.leaves(state.training.model_state)
    best = first_best(own, stored, jax.tree.leaves(state.x), model_state, run.optimality, model.metric_names)
    # The loop reuses the buffers of a run, so no two of its arrays may share one.
    return run._replace(state=state, best=_copied(best))


@jax.jit
def _copied(best: Best) -> Best:
    return jax.tree.map(jnp.copy, best)

"""The stage after the loop: from a run that has proposed its end to the check, and from its verdict back to the run."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.layouts import Leaves
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.loop.base import check_key
from badag_jax._src.loop.run import Run
from badag_jax._src.methods.full_gradient import eps_of, evaluation_of, from_vector, to_variables, to_vector
from badag_jax._src.newton.check import Check, Proposal, Verdict
from badag_jax._src.newton.evaluator import Sample, TracedEvaluator
from badag_jax._src.penalties.base import SmoothOffZero
from badag_jax._src.penalties.terms import penalties_in
from badag_jax._src.problems.model import Model
from badag_jax._src.state import Settings, progress_of
from badag_jax._src.status import Phase, Stall, Status
from badag_jax._src.stopping.optimality import steepest_descent
from badag_jax._src.stopping.verdict import is_minimum
from badag_jax._src.utils.numerics import pick, widened
from badag_jax._src.utils.pytrees import Parts


def feasible(settings: Settings, like: Parts, vector: jax.Array) -> Parts:
    """Returns the nearest variables that the dtypes, the bounds and the penalties allow."""
    x = to_variables(vector, like, settings.box)
    penalties = penalties_in(Leaves(settings.partition), settings.penalty, settings.box)
    return x if penalties is None else penalties.project(x)


def sample_at(model: Model, settings: Settings, like: Parts, steps: jax.Array, vector: jax.Array) -> Sample:
    """All the evaluations of one check share a key, so that a random oracle gives the same function."""
    leaves = Leaves(settings.partition)
    x = feasible(settings, like, vector)
    _, value, gradient = model.refresh(model.layout.pack(x), check_key(settings, steps))
    gradient = model.layout.unpack(gradient)
    vector, plain = to_vector(x, x), to_vector(gradient, x)
    value = jnp.asarray(value if model.has_values else 0, vector.dtype)
    if settings.box is None and settings.penalty is None:
        return Sample(vector, value, plain, jnp.ones_like(vector, bool))
    lo, hi = _sides(settings, x)
    held_back = to_vector(steepest_descent(leaves, settings, x, gradient), x) == 0
    free = (lo < hi) & ~(held_back & (plain != 0) & ((vector == lo) | (vector == hi) | (vector == 0)))
    if (penalties := penalties_in(leaves, settings.penalty, None)) is not None:
        value += penalties.value(x).astype(value.dtype) if model.has_values else 0
        plain = -to_vector(steepest_descent(leaves, settings._replace(box=None), x, gradient), x)
    return Sample(vector, value, jnp.where(lo < hi, plain, 0), free)


def _sides(settings: Settings, x: Parts) -> list[jax.Array]:
    return [to_vector(side, x) for side in settings.box or ([-np.inf] * len(x), [np.inf] * len(x))]  # type: ignore[list-item]


def proposal_of(run: Run, limit: jax.Array) -> tuple[Proposal, jax.Array]:
    """Returns the proposal and its budget of gradients, which count as steps if the method takes the check's steps."""
    settings, baseline, steps = run.state.settings, run.baseline, run.steps
    x = jax.tree.leaves(run.x)
    vector = to_vector(x, x)
    travel = [way * (1 + 1j) if jnp.iscomplexobj(a) else way for way, a in zip(baseline.travel or [], x, strict=True)]
    kinks: Any = [isinstance(term, SmoothOffZero) for term in settings.penalty or [None] * len(x)]
    lo, hi = _sides(settings, x)
    proposal = Proposal(
        x=vector,
        lo=lo,
        hi=hi,
        travel=to_vector(travel, x),
        eps=jnp.full_like(vector, eps_of(x)),
        penalised=to_vector(kinks, x) > 0,
        first_slope=baseline.first,
        rtol=settings.tolerances.rtol.astype(vector.dtype),
        suspects_kink=jnp.equal(progress_of(settings, x, run.state.memory, None, None).stall, np.int32(Stall.KINK)),
        # As many gradients as the run has taken, but few enough to leave room for a conclusion.
        allowance=jnp.minimum(steps, (limit - steps) // 2),
    )
    budget = limit - steps if settings.method.takes_newton_steps else np.int32(2**30)
    return proposal, jnp.where(run.status == Phase.PROPOSED, budget, 0)


def concluded(run: Run, verdict: Verdict, calls: jax.Array) -> Run:
    """A run that the check does not accept rejoins the loop. So does one of `LBFGS`, to have its new end recorded."""
    state, settings = run.state, run.state.settings
    status = jnp.where(is_minimum(verdict.diagnosis), np.int32(Status.CONVERGED), np.int32(Phase.REJOINING))
    after = run._replace(baseline=run.baseline._replace(diagnosis=verdict.diagnosis))
    if settings.method.takes_newton_steps:
        leaves, treedef = jax.tree.flatten(state.x)
        x, gradient = from_vector(verdict.at.x, leaves), from_vector(verdict.at.gradient, widened(leaves))
        at = evaluation_of(x, verdict.at.value, gradient, settings.box, settings.rtol, Form.STRAIGHT)
        memory = settings.method.after_check(at, state.memory, verdict.diagnosis)  # type: ignore[attr-defined]
        state = state._replace(x=treedef.unflatten(x), memory=memory, steps=state.steps + calls)
        after, status = after._replace(state=state, answer=state.x), jnp.int32(Phase.REJOINING)
    proposed = run.status == Phase.PROPOSED
    after = pick(proposed & (calls > 0), after, run)
    return after._replace(status=jnp.where(proposed, status, run.status))


def checked(model: Model, run: Run, limit: jax.Array) -> Run:
    """Makes the whole check in JAX. It leaves a run that has not proposed as it is."""
    settings, x = run.state.settings, jax.tree.leaves(run.x)
    proposal, budget = proposal_of(run, limit)
    evaluate = TracedEvaluator(jax.jit(functools.partial(sample_at, model, settings, x, run.steps)), budget)
    check = Check(evaluate, proposal, settings.method.takes_newton_steps)
    verdict = evaluate.repeat(check.is_open, check.round, check.begin())
    return concluded(run, verdict, evaluate.calls)

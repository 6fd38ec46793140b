"""A run as one program, for use inside the user's own `jit`, `vmap` or `grad`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from badag_jax._src import inputs
from badag_jax._src.blocks.own_rule import TracedRule
from badag_jax._src.derivatives.attach import with_derivatives, with_unknown_derivatives
from badag_jax._src.driver.call import Call
from badag_jax._src.driver.prepare import Prepared
from badag_jax._src.host.kernel import over_devices
from badag_jax._src.jax_tools.forms import in_either_form
from badag_jax._src.jax_tools.sharding.manual import varying
from badag_jax._src.loop.run import Run
from badag_jax._src.loop.segments import run_to_end
from badag_jax._src.newton.stage import checked
from badag_jax._src.problems.arranged import in_form
from badag_jax._src.problems.batches import MinibatchModel
from badag_jax._src.problems.generic import OracleModel, TracedModel
from badag_jax._src.problems.model import Model, Objective
from badag_jax._src.solution import Solution
from badag_jax._src.status import Status
from badag_jax._src.tracing.traced import Traced


class Traceable(NamedTuple):
    """These options of a call shape its program."""

    slots: int | None
    """The history has room for so many tests."""
    batch_size: int | None
    mesh: Mesh | None


def run_traced(call: Call, prepared: Prepared, start: Run) -> Solution:
    model = prepared.model
    start = _varying_but_for_code(start, prepared.axes)
    limit = start.steps + jnp.minimum(call.max_steps, inputs.MAX_STEPS - start.steps)
    options = Traceable(prepared.slots, call.batch_size, call.mesh)
    layout, noisy = model.layout, model.noisy
    kind: Any = (
        MinibatchModel if isinstance(model, MinibatchModel) else TracedModel if model.has_values else OracleModel
    )

    def replay(objective: Objective, start: Run, limit: jax.Array) -> Solution:
        # The steps of a run do not depend on its checks.
        state = start.state._replace(
            settings=start.state.settings._replace(rtol=jnp.maximum(start.state.settings.rtol, 0))
        )
        start = start._replace(state=state, baseline=start.baseline._replace(travel=None))
        return run_whole(kind(layout=layout, evaluate=objective, noisy=noisy), start, limit, options)

    fields = dict(vars(run_whole(model, inputs.frozen(start), limit, options)))
    metrics = fields.pop("metrics", None)
    solution = with_derivatives(replay, prepared.objective, start, limit, Solution(**fields))
    if metrics is None:
        return solution
    return solution._replace(metrics=with_unknown_derivatives(metrics, (solution.x, prepared.metric)))


def _varying_but_for_code(start: Run, axes: frozenset[Any]) -> Run:
    """The numbers that the user's optimiser or penalty closes over must keep the types that they were traced with."""

    def is_code(node: Any) -> bool:
        return isinstance(node, Traced)

    return jax.tree.map(lambda node: node if is_code(node) else varying(node, axes), start, is_leaf=is_code)


@functools.partial(jax.jit, static_argnames="options")
def run_whole(model: Model, start: Run, limit: jax.Array, options: Traceable) -> Solution:
    return in_either_form(lambda form: _run_all(in_form(model, form), start, limit, options))


def _run_all(model: Model, start: Run, limit: jax.Array, options: Traceable) -> Solution:
    shape, count = limit.shape, limit.size
    if not shape:
        return _run_one(model, start, limit, options)
    devices = 1 if options.mesh is None else options.mesh.size
    padded = np.minimum(np.arange(-(-count // devices) * devices), count - 1)
    runs = jax.tree.map(lambda a: a.reshape(count, *a.shape[len(shape) :])[padded], (start, limit))

    def run_share(model: Model, runs: tuple[Run, jax.Array]) -> Solution:
        share = len(runs[1])
        size = share if options.batch_size is None else min(share, -(-options.batch_size // devices))
        return lax.map(lambda run: _run_one(model, run[0], run[1], options), runs, batch_size=size)

    done = over_devices(run_share, options.mesh, (False, True))(model, runs)
    return jax.tree.map(lambda a: jnp.reshape(a[:count], shape + a.shape[1:]), done)


def _run_one(model: Model, start: Run, limit: jax.Array, options: Traceable) -> Solution:
    run = run_to_end(model, start, limit, options.slots, checked)
    state, rule = run.state, run.state.settings.rule
    if isinstance(rule, TracedRule):
        x, answer, value = rule.checked(state.schedule, (state.x, run.answer, run.value))
        status = jnp.where(state.schedule.refused != 0, np.int32(Status.NOT_FINITE), run.status)  # type: ignore[attr-defined]
        run = run._replace(state=state._replace(x=x), answer=answer, value=value, status=status)
    return run.solution() if run.log is None else run.log.recorded().attached_to(run.solution())

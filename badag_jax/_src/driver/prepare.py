"""All that a call needs besides its first state. It is made before that state, which may not fit in memory."""

from typing import Any, NamedTuple

import jax
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import best_layout
from badag_jax._src.driver.call import Call
from badag_jax._src.host.capacity import require_room
from badag_jax._src.host.kernel import to_host
from badag_jax._src.jax_tools.flags import exact_products
from badag_jax._src.jax_tools.sharding.manual import varying_axes
from badag_jax._src.methods.alternating.method import Alternating
from badag_jax._src.newton.directions import kept_directions
from badag_jax._src.problems.batches import model_state_of
from badag_jax._src.problems.binding import make_model, workspace
from badag_jax._src.problems.host_oracle import HostOracle, SuppliedModel, is_host_oracle
from badag_jax._src.problems.metric import trace_metric
from badag_jax._src.problems.minibatches import Minibatches
from badag_jax._src.problems.model import Model
from badag_jax._src.problems.source import on_device
from badag_jax._src.state import AsGiven, Settings
from badag_jax._src.tracing.traced import Traced
from badag_jax._src.utils.pytrees import PyTree


class Prepared(NamedTuple):
    model: Model
    objective: Any
    """`objective` has the derivatives that the model lacks, or is the `HostOracle` that supplies the model."""
    slots: int | None
    """`slots` is the most tests that the history can have."""
    axes: frozenset[Any]
    """The runs differ along these `axes` of a `shard_map`."""
    checked: bool
    """`checked` is true if a run may propose its end to the check of a minimum."""
    given: AsGiven
    metric: Traced | None
    """`metric` is the model's, with the derivatives of what it closes over."""


def prepare(
    call: Call,
    x: PyTree,
    settings: Settings,
    *,
    runs: int,
    automatic: bool,
    noise: Any,
    resumed: bool = False,
    oracle: Any = None,
) -> Prepared:
    """Given one run's variables and settings, make sure that `runs` of them fit, and make the model.

    `automatic` says whether the library may have chosen the tolerance, which a traced one does not show. `oracle` is
    the problem as `"auto"` has already traced or called it.
    """
    settings.method.require_usable()
    slots = _history_slots(call, settings, resumed)
    devices = 1 if call.mesh is None else call.mesh.size
    at_once = -(-min(runs, call.batch_size or runs) // devices)
    metric = (
        None if call.metric is None else trace_metric(call.metric, x, model_state_of(call.problem), settings.grid_names)
    )
    metrics = 0 if metric is None else metric.program.results.num_leaves
    sampled = isinstance(call.problem, Minibatches) and settings.method.takes_samples
    automatic = automatic and settings.may_be_automatic and not sampled
    # The check holds its directions and some vectors. The host checks only a few runs at once.
    size = settings.partition.size
    probes = (16 + 5 * kept_directions(size, traced=True)) * size * (automatic and call.traced)
    kept = size * bool(call.early_stopping)
    require_room(x, settings, workspace(call.problem) + probes + kept, runs, at_once, slots, metrics)
    model: Model
    objective: Any
    args = call.args
    if isinstance(settings.method, Alternating):
        # The loss and the updates share one copy of the data.
        args = jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else on_device(leaf, "args"), args)
    if is_host_oracle(call.problem):
        objective = oracle or HostOracle(call.problem, call.args, x)
        layout = best_layout(settings.partition, jax.tree.leaves(x))
        model = SuppliedModel(layout=layout, supplied=objective.blank)
    else:
        with exact_products(not sampled):
            model, objective = make_model(call.problem, args, x, settings, oracle, at_once)
    if isinstance(settings.method, Alternating):
        model = model._replace(args=inputs.frozen(settings.method.arrays_of(on_device(args, "args"))))
    if metric is not None:
        model = model._replace(metric=inputs.frozen(metric))
    # On a random oracle such a method's tests read a mean of many gradients, which has no curvature to measure.
    checked = automatic and not (settings.method.estimates_gradient and not model.has_values and model.may_be_random)
    model = model._replace(noisy=inputs.is_traced(noise) or bool(np.any(to_host(noise))))
    return Prepared(model, objective, slots, varying_axes(x), checked, settings.given, metric)


def _history_slots(call: Call, settings: Settings, resumed: bool) -> int | None:
    if not call.history:
        return None
    if inputs.is_traced(call.max_steps) or inputs.is_traced(settings.check_every):
        raise TypeError(
            "`history=True` sizes its buffer from `max_steps` and `check_every`, so neither can be traced. "
            "`resume` reads `check_every` from the state: call it outside `jit` and `vmap`."
        )
    # A resumed run may start between two checks, and then has one more.
    return -(-int(call.max_steps) // int(settings.check_every)) + 1 + resumed

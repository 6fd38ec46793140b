"""Tries the problem and the metric, for a checkpoint that cannot compare their traces."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.host.kernel import to_host
from badag_jax._src.jax_tools.randomness import no_key
from badag_jax._src.penalties.box import Box, project
from badag_jax._src.problems.found_product import FoundProductModel
from badag_jax._src.problems.host_oracle import HostOracle
from badag_jax._src.problems.model import Model
from badag_jax._src.state import State, progress_of
from badag_jax._src.stopping.optimality import optimality_at
from badag_jax._src.storage.code import Code, Probe, code_in, sizes
from badag_jax._src.utils.numerics import norm, wide
from badag_jax._src.utils.pytrees import Parts

SHIFTS = np.array([0, 0.5], np.float32)
"""Code is tried at x0, and at a point near it."""

LAST_POINT_RTOL = 1e-2
"""The stored optimality may have been read from a cache that had drifted."""


def code_of_model(model: Model, objective: Any, state: State) -> dict[str, Code]:
    """`state` is the call's first, on the host. In a sweep its first run is tried for all."""
    first = (0,) * state.steps.ndim
    x, box = jax.tree.map(lambda leaf: leaf[first], (jax.tree.leaves(state.x), state.settings.box))

    def tried(behaviour: Any) -> Any:
        @functools.cache
        def probe() -> Probe:
            found = to_host(behaviour(model, x, box)).astype(np.float64)
            # Compared with each quantity's size at both points, since at a minimum it is all rounding error.
            return Probe(found, _rtol(x) * sizes(found).max(axis=0))

        return probe

    found = {"problem": Code(code_in(objective), "run/probe", tried(_problem_behaviour))}
    if model.metric is not None:
        found["history"] = Code(code_in(model.metric), "run/metric", tried(_metric_behaviour))
    if entry := code_in(state.settings.penalty, state.steps.ndim):
        found["penalty"] = Code(entry)
    return found


def ends_alike(model: Model, objective: Any, state: State, optimality: np.ndarray, probe: np.ndarray) -> bool:
    """Tells whether the first run of a stored `state` has the stored `optimality`. `probe` has a slope's usual size."""
    state, stored = jax.tree.map(lambda leaf: leaf[(0,) * state.steps.ndim], (state, optimality))
    estimated = state.settings.method.estimates_gradient and not model.has_values
    if (model.may_be_random and not isinstance(objective, HostOracle)) or estimated or not np.isfinite(stored):
        return True
    x = jax.tree.leaves(state.x)
    rounding = _rtol(x) * max(sizes(probe)[:, 1].max(), state.first_optimality)
    tested = Probe(stored, LAST_POINT_RTOL * stored + rounding)
    answer = progress_of(state.settings, x, state.memory, state.average, state.settings.box).answer

    def matches_at(point: Parts) -> bool:
        if not isinstance(objective, HostOracle):
            return tested.matches(to_host(_optimality(model, state, point)))
        gradient = objective.draw(to_host(point), np.random.default_rng(0))
        found = _optimality(model._replace(supplied=gradient), state, point)
        return tested.matches(to_host(found)) or objective.draws_vary()

    # 0.5.0 tested every optax optimiser at x.
    return matches_at(answer) or (answer is not x and matches_at(x))


def _rtol(x: Parts) -> float:
    return 100 * max(float(jnp.finfo(wide(leaf.dtype)).eps) for leaf in x)


@jax.jit
def _optimality(model: Model, state: State, x: Parts) -> jax.Array:
    x = model.layout.pack(x)
    return optimality_at(model.layout, state.settings, x, model.refresh(x, no_key()).gradient)[0]


@jax.jit
def _problem_behaviour(model: Model, x: Parts, box: Box | None) -> jax.Array:
    layout = model.layout
    waves = _waves(x)

    def observe(shift: jax.Array) -> jax.Array:
        point = layout.pack(_shifted(x, box, shift))
        _, value, grad = model.refresh(point, no_key())
        # Stored probes are those of the problem as it was written, whether or not a product was found in it.
        undefined = jnp.isnan(value) & (model.has_values and (not model.cached or isinstance(model, FoundProductModel)))
        grad = [jnp.where(undefined, jnp.nan, g) for g in layout.unpack(grad)]
        signed = [g + jnp.where(wave > 0.3, jnp.abs(g), 0).astype(g.dtype) for g, wave in zip(grad, waves, strict=True)]
        return jnp.stack([value.astype(float), norm(grad).astype(float), norm(signed).astype(float)])

    return jax.lax.map(observe, SHIFTS)


@jax.jit
def _metric_behaviour(model: Model, x: Parts, box: Box | None) -> jax.Array:
    return jax.lax.map(lambda shift: jnp.stack(jax.tree.leaves(model.metrics_at(_shifted(x, box, shift)))), SHIFTS)


def _waves(x: Parts) -> Parts:
    return [jnp.cos(jnp.arange(a.size, dtype=np.float32) + leaf).reshape(a.shape) for leaf, a in enumerate(x)]


def _shifted(x: Parts, box: Box | None, shift: jax.Array) -> Parts:
    # Rounded to eighths, so that the point is the same on every device.
    moves = [shift * jnp.round(8 * wave) / 8 for wave in _waves(x)]
    return project([a + move.astype(a.dtype) for a, move in zip(x, moves, strict=True)], box)

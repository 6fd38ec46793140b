"""How the user's code behaves: the only way for a checkpoint to recognise it, and the data that it closes over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.host.kernel import to_host
from badag_jax._src.jax_tools.randomness import no_key
from badag_jax._src.penalties.box import Box, project
from badag_jax._src.problems.model import Model
from badag_jax._src.state import State
from badag_jax._src.utils.numerics import norm, wide
from badag_jax._src.utils.pytrees import Parts

SHIFTS = np.array([0, 0.5], np.float32)
"""Code is tried at x0, and at a point near it."""

OPTIMISER_RTOL = 1e-3
"""Adam's bias correction loses three digits to cancellation, and devices round it differently."""


class Probe(NamedTuple):
    name: str
    """That of its array in the file."""
    difference: str
    """What differs between two calls if it does."""
    found: np.ndarray
    tolerance: np.ndarray | float

    def matches(self, stored: np.ndarray | None) -> bool:
        if stored is None or stored.shape != self.found.shape:
            return False
        return bool(np.all(np.isclose(stored, self.found, rtol=0, atol=self.tolerance, equal_nan=True)))


def probes_of(model: Model, state: State) -> list[Probe]:
    """`state` is the call's first, on the host. In a sweep its first run speaks for all."""
    first = (0,) * state.steps.ndim
    x, settings = jax.tree.map(lambda leaf: leaf[first], (jax.tree.leaves(state.x), state.settings))
    rtol = 100 * max(float(jnp.finfo(wide(leaf.dtype)).eps) for leaf in x)
    found = _as_numbers(_problem_behaviour(model, x, settings.box))
    # Compared with each quantity's size at both points, since at a minimum it is all rounding error.
    probes = [Probe("run/probe", "`problem` (its values or gradients differ)", found, rtol * _sizes(found).max(axis=0))]
    if (updates := settings.method.behaviour(x)) is not None:
        found = _as_numbers(updates)
        probes.append(Probe("run/method", "`method` (its updates differ)", found, OPTIMISER_RTOL * _sizes(found)))
    if (choices := settings.rule.behaviour()) is not None:
        probes.append(Probe("run/rule", "`rule` (its choices differ)", _as_numbers(choices), 0))
    if model.metric is not None:
        found = _as_numbers(_metric_behaviour(model, x, settings.box))
        probes.append(Probe("run/metric", "`history` (its metric differs)", found, rtol * _sizes(found).max(axis=0)))
    return probes


def _as_numbers(array: jax.Array) -> np.ndarray:
    return to_host(array).astype(np.float64)


def _sizes(found: np.ndarray) -> np.ndarray:
    return np.abs(np.where(np.isfinite(found), found, 0))


@jax.jit
def _problem_behaviour(model: Model, x: Parts, box: Box | None) -> jax.Array:
    layout = model.layout
    waves = _waves(x)

    def observe(shift: jax.Array) -> jax.Array:
        point = layout.pack(_shifted(x, box, shift))
        _, value, grad = model.refresh(point, no_key())
        undefined = jnp.isnan(value) & (model.has_values and not model.cached)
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

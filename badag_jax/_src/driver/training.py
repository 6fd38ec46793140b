"""Makes a state ready for a call on minibatches."""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.jax_tools.randomness import Stream, stream, words
from badag_jax._src.problems.batches import Batches
from badag_jax._src.state import State
from badag_jax._src.storage.trees import paths_of
from badag_jax._src.training import ModelState, NotFinite, Training, first_training


def in_training(state: State, batches: Batches, averages: bool) -> State:
    """A state that has a `model_state` of its own keeps that. A run that `averages` answers beside its iterate."""
    if averages and batches.reads_statistics:
        raise ValueError(
            "`loss` reads a `model_state` that follows the parameters, so one state cannot serve both the iterate and "
            "the average that this run returns. Leave out `average`, and use `bj.AutoBAdag()` or a plain optimiser."
        )
    first = batches.model_state
    own = None if state.training is None else state.training.model_state
    if own is not None:
        axes = state.steps.ndim
        if first is None or _shapes(own, axes) != _shapes(first, 0):
            raise ValueError(
                f"`state` has a `model_state` with the arrays {_shapes(own, axes)}, but `problem` has "
                f"{first and _shapes(first, 0)}."
            )
        # One that was loaded without the user's code has no structure but its paths.
        own = first._replace(arrays=own.arrays)
    settings, sample = state.settings, state.training and state.training.sample
    training, not_finite, rtol = _begun(settings.key, settings.rtol, first, own, sample, batches.patience)
    return state._replace(training=training, not_finite=not_finite, settings=settings._replace(rtol=rtol))


def _shapes(state: ModelState, axes: int) -> dict[str, str]:
    paths = paths_of(state.structure.unflatten(state.arrays))
    return {path: f"{a.dtype}{list(a.shape[axes:])}" for path, a in zip(paths, state.arrays, strict=True)}


@jax.jit
def _begun(
    key: jax.Array, rtol: jax.Array, first: ModelState | None, own: ModelState | None, sample: Any, patience: Any
) -> tuple[Training, NotFinite, jax.Array]:
    """A state from `init` has no tolerance, which here means that the run takes all its steps."""
    if rtol.ndim:
        return jax.vmap(_begun, (0, 0, None, 0, 0, None))(key, rtol, first, own, sample, patience)
    training = first_training(own or (first and _seeded(first, key)))
    training = training if sample is None else training._replace(sample=sample)
    return training, NotFinite(jnp.int32(0), patience), jnp.maximum(rtol, 0)


def _seeded(state: ModelState, key: jax.Array) -> ModelState:
    """Each seed gets its own draws from the model's keys, such as those of dropout. Seed 0 keeps the model's."""

    def of_seed(array: jax.Array) -> jax.Array:
        offsets = words(stream(key, Stream.MODEL_STATE), 0, array.shape[-1])
        return array + jnp.where(jnp.all(key == 0), 0, offsets)

    pairs = zip(state.arrays, state.key_kinds, strict=True)
    return state._replace(arrays=[of_seed(array) if kind else array for array, kind in pairs])

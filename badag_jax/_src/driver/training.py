"""Makes a state ready for a call on minibatches."""

import jax
import jax.numpy as jnp

from badag_jax._src.state import State
from badag_jax._src.storage.trees import paths_of
from badag_jax._src.training import ModelState, Training, first_training


def in_training(state: State, first: ModelState | None) -> State:
    """`first` is the problem's. A state that has a `model_state` of its own keeps that."""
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
    training, rtol = _begun(state.steps, state.settings.rtol, first, own, state.training and state.training.sample)
    return state._replace(training=training, settings=state.settings._replace(rtol=rtol))


def _shapes(state: ModelState, axes: int) -> dict[str, str]:
    paths = paths_of(state.structure.unflatten(state.arrays))
    return {path: f"{a.dtype}{list(a.shape[axes:])}" for path, a in zip(paths, state.arrays, strict=True)}


@jax.jit
def _begun(
    steps: jax.Array, rtol: jax.Array, first: ModelState | None, own: ModelState | None, sample: jax.Array | None
) -> tuple[Training, jax.Array]:
    """A state from `init` has no tolerance, which here means that the run takes all its steps."""
    training = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, steps.shape + leaf.shape), first_training(first))
    training = training if sample is None else training._replace(sample=sample)
    return training._replace(model_state=own or training.model_state), jnp.maximum(rtol, 0)

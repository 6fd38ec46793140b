"""Differentiating only the block that is about to be updated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from badag_jax._src.blocks.partition import make_partition
from badag_jax._src.jax_tools.batching import shared_min
from badag_jax._src.optax.blockwise import BlockwiseState
from badag_jax._src.optax.transform import BlockState
from badag_jax._src.tracing.partial import evaluate_case
from badag_jax._src.utils.pytrees import Parts, PyTree

SEPARATE_PASSES = 6
"""Up to this many blocks each has its own backward pass, which keeps less in memory and saves work inside a `scan` too.
More share one pass, of which they skip parts, so that compile time does not grow with the square of their number."""


def block_value_and_grad(fun: Callable[..., Any], *, blocks: Any = None, has_aux: bool = False) -> Callable[..., Any]:
    """Like `jax.value_and_grad`, but differentiates only the leaves that the optimiser will update next.

    That saves part of the backward pass. Use it inside a jitted training step.

    Args:
        fun: The loss, called as `fun(params, *args, **kwargs)`.
        blocks: The `blocks` that the optimiser was given. If none of them covers the optimiser's next block, as with
            the rule `"gauss_southwell"`, the full gradient is computed. So it is after `optax.apply_every`.
        has_aux: Whether `fun` returns a pair of the loss and other results, as for `jax.value_and_grad`.

    Returns:
        A function of `(params, opt_state, *args, **kwargs)` that returns the value and the gradient. The gradient is
            zero for the leaves that were skipped.

    Raises:
        ValueError: From that function, unless `opt_state` holds the state of one bAdag or `blockwise` optimiser for
            all the leaves.

    Examples:
        >>> import jax.numpy as jnp, badag_jax as bj
        >>> params = {"a": jnp.array(3.0), "b": jnp.array(4.0)}
        >>> value, grads = bj.block_value_and_grad(lambda p: p["a"] * p["b"])(params, bj.badag().init(params))
        >>> print(value, grads["a"], grads["b"])
        12.0 4.0 0.0
    """

    def value_and_grad(params: PyTree, opt_state: Any, *args: Any, **kwargs: Any) -> tuple[Any, PyTree]:
        leaves, treedef = jax.tree.flatten(params)
        upcoming = _find_upcoming(opt_state, len(leaves)) | _follows_accumulation(opt_state)
        partition = make_partition(blocks, params)

        def differentiate(chosen: np.ndarray) -> tuple[Any, Parts]:
            def of_chosen(free: dict[int, jax.Array]) -> Any:
                return fun(treedef.unflatten(free.get(i, leaf) for i, leaf in enumerate(leaves)), *args, **kwargs)

            value, grad = jax.value_and_grad(of_chosen, has_aux=has_aux)(
                {i: a for i, a in enumerate(leaves) if chosen[i]}
            )
            return value, [grad[i] if i in grad else jnp.zeros_like(a) for i, a in enumerate(leaves)]

        needs = np.vstack([partition.leaf_table, np.ones(len(leaves), bool)])
        # Under `vmap` it must cover the blocks of all runs, since a branch on a flag per run takes both ways.
        case = jnp.argmax(shared_min(jnp.all(needs | ~upcoming[None], axis=1)))
        if len(needs) <= SEPARATE_PASSES + 1:
            value, grad = lax.switch(case, [functools.partial(differentiate, row) for row in needs])
        else:
            value, grad = evaluate_case(functools.partial(differentiate, needs[-1]), needs, case)
        return value, treedef.unflatten(grad)

    return value_and_grad


def _find_upcoming(opt_state: Any, leaves: int) -> jax.Array:
    found = _block_states(opt_state)
    if len(found) != 1:
        raise ValueError(
            f"`opt_state` must contain the state of exactly one bAdag optimiser, or of one `blockwise`, not of "
            f"{len(found)}."
        )
    # Flax NNX wraps each array of the state in a variable.
    (upcoming,) = jax.tree.leaves(found[0].upcoming)
    if upcoming.shape != (leaves,):
        raise ValueError(
            f"`params` has {leaves} leaves, but the bAdag optimiser in `opt_state` covers {len(upcoming)}. "
            "Under `optax.masked` or `optax.partition`, use `jax.value_and_grad`."
        )
    # `optax.lookahead` blends states by arithmetic, which turns flags into integers.
    return upcoming.astype(bool)


def _follows_accumulation(opt_state: Any) -> bool:
    """Whether gradients are summed over steps before the optimiser sees them. It moves on through its blocks meanwhile.

    Inside `MultiSteps` it stays on its block instead.
    """
    kinds = BlockState | BlockwiseState | optax.ApplyEvery | optax.MultiStepsState
    for node in jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, kinds)):
        if isinstance(node, optax.MultiStepsState) and _block_states(node):
            return _follows_accumulation(node.inner_opt_state)
        if isinstance(node, kinds):
            return not isinstance(node, BlockState | BlockwiseState)
    return False


def _block_states(opt_state: Any) -> list[Any]:
    def is_ours(node: Any) -> bool:
        return isinstance(node, BlockState | BlockwiseState)

    return list(filter(is_ours, jax.tree.leaves(opt_state, is_leaf=is_ours)))

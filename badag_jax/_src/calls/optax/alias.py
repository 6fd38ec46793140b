"""The optimisers."""

from typing import Any

import optax

from badag_jax._src.calls.optax.transform import block_transform
from badag_jax._src.parts.methods.auto import AutoBAdag
from badag_jax._src.parts.methods.badag import BAdag


def badag(
    learning_rate: Any = 1.0,
    *,
    varsigma: Any = 1e-4,
    blocks: Any = None,
    rule: str = "cyclic",
    bounds: Any = None,
    key: Any = 0,
    weight_decay: Any = None,
    penalty: Any = None,
    steps_per_block: Any = 1,
) -> optax.GradientTransformationExtraArgs:
    """`BAdag` as an optax optimiser: each update moves one block, by -γ g / √S. Put it last in a chain.

    Args:
        learning_rate: γ, or a schedule of the number of steps (not cycles), or a pytree prefix of the parameters
            with either per subtree.
        varsigma: ς, where the accumulator S starts.
        blocks: as in `solve`. "layer" gives a block per layer.
        rule: as in `solve`.
        bounds: as in `solve`. `optax.apply_updates` then lands exactly inside the box. Needs `params`.
        key: an int or a JAX key, for the random rules.
        weight_decay: w. The chosen block, and no other, also moves by -γ w x. It may be a prefix too. Needs `params`.
        penalty: as in `solve`. Its zeros are exact after `optax.apply_updates`. Needs `params`.
        steps_per_block: the updates for which each chosen block is kept.

    >>> import jax.numpy as jnp, optax, badag_jax as bj
    >>> params = {"a": jnp.array([3.0]), "b": jnp.array([4.0])}
    >>> tx = bj.badag(0.5)
    >>> updates, state = tx.update(params, tx.init(params))  # the gradient of ½‖x‖² is x
    >>> [round(leaf.item(), 3) for leaf in optax.apply_updates(params, updates).values()]
    [2.5, 4.0]
    """
    return block_transform(
        BAdag(varsigma=varsigma),
        blocks=blocks,
        rule=rule,
        key=key,
        bounds=bounds,
        weight_decay=weight_decay,
        penalty=penalty,
        steps_per_block=steps_per_block,
        learning_rate=learning_rate,
    )


def scale_by_badag(
    *, varsigma: Any = 1e-4, blocks: Any = None, rule: str = "cyclic", key: Any = 0, steps_per_block: Any = 1
) -> optax.GradientTransformationExtraArgs:
    """The direction g / √S on the chosen block and zero elsewhere. Follow it with `optax.scale_by_learning_rate`."""
    # The step with γ = -1.
    method = BAdag(varsigma=varsigma)._replace(learning_rate=-1.0)
    return block_transform(method, blocks=blocks, rule=rule, key=key, steps_per_block=steps_per_block)


def auto_badag(
    *,
    momentum: Any = 0.0,
    blocks: Any = None,
    rule: str = "cyclic",
    bounds: Any = None,
    key: Any = 0,
    penalty: Any = None,
    steps_per_block: Any = 1,
) -> optax.GradientTransformationExtraArgs:
    """`AutoBAdag` as an optax optimiser. It has no learning rate, and always needs `params`. Put it last in a chain."""
    return block_transform(
        AutoBAdag(momentum),
        blocks=blocks,
        rule=rule,
        key=key,
        bounds=bounds,
        penalty=penalty,
        steps_per_block=steps_per_block,
    )

"""The optimisers."""

from typing import Any

import optax

from badag_jax._src.blocks.own_rule import Rule
from badag_jax._src.methods.auto_badag import AutoBAdag
from badag_jax._src.methods.badag import BAdag
from badag_jax._src.optax.transform import block_transform


def badag(
    learning_rate: Any = 1.0,
    *,
    varsigma: Any = 1e-4,
    blocks: Any = None,
    rule: str | Rule = "cyclic",
    bounds: Any = None,
    key: Any = 0,
    weight_decay: Any = None,
    penalty: Any = None,
    steps_per_block: Any = 1,
) -> optax.GradientTransformationExtraArgs:
    """`BAdag` as an optax optimiser. Each update moves one block, and is zero for all others.

    On the chosen block, with the accumulator S starting at ς:

        S += g²
        update = -γ g / √S

    Put it last in a chain, since a later transformation could move the other blocks or leave the bounds. Its `update`
    needs `params` if there are bounds, a penalty or weight decay.

    Args:
        learning_rate: γ. It may be an optax schedule, which counts steps and not cycles, or a pytree prefix of the
            parameters with a rate or a schedule for each subtree. Without bounds the first step moves each weight by
            about γ, so start near 0.1 for a network. With bounds a step is never longer than the gradient, whatever γ
            is, so a loss with small gradients must be scaled up.
        varsigma: ς, the first value of the accumulator.
        blocks: How the parameters are split into blocks, as for `solve`. `"layer"` gives each layer a block, and so
            does `"stacked"` where the layers lie along the leading axis.
        rule: How the next block is chosen, as for `solve`.
        bounds: A pair `(lower, upper)`, as for `solve`. The result of `optax.apply_updates` is exactly within them.
        key: An int or a JAX key, which seeds the random rules.
        weight_decay: A decoupled decay w, by which the chosen block also moves by -γ w x. It may be a pytree prefix.
        penalty: A non-smooth term, as for `solve`. Its zeros are exact after `optax.apply_updates`.
        steps_per_block: The number of updates for which each chosen block is kept.

    Returns:
        An optax gradient transformation.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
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
    *, varsigma: Any = 1e-4, blocks: Any = None, rule: str | Rule = "cyclic", key: Any = 0, steps_per_block: Any = 1
) -> optax.GradientTransformationExtraArgs:
    """The direction of `BAdag`, without its sign or a learning rate. Follow it with `optax.scale_by_learning_rate`.

    On the chosen block, with the accumulator S starting at ς:

        S += g²
        update = g / √S

    The update is zero for all other blocks.

    Args:
        varsigma: ς, the first value of the accumulator.
        blocks: How the parameters are split into blocks, as for `solve`.
        rule: How the next block is chosen, as for `solve`.
        key: An int or a JAX key, which seeds the random rules.
        steps_per_block: The number of updates for which each chosen block is kept.

    Returns:
        An optax gradient transformation.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> import jax.numpy as jnp, badag_jax as bj
        >>> grads = {"a": jnp.array([3.0]), "b": jnp.array([4.0])}
        >>> tx = bj.scale_by_badag()
        >>> updates, state = tx.update(grads, tx.init(grads))
        >>> print(updates["a"].round(3), updates["b"] == 0)
        [1.] [ True]
    """
    # The step with γ = -1.
    method = BAdag(varsigma=varsigma)._replace(learning_rate=-1.0)
    return block_transform(method, blocks=blocks, rule=rule, key=key, steps_per_block=steps_per_block)


def auto_badag(
    *,
    momentum: Any = 0.0,
    blocks: Any = None,
    rule: str | Rule = "cyclic",
    bounds: Any = None,
    key: Any = 0,
    penalty: Any = None,
    steps_per_block: Any = 1,
) -> optax.GradientTransformationExtraArgs:
    """`AutoBAdag` as an optax optimiser. It finds a learning rate for each block by itself.

    Put it last in a chain. Its `update` always needs `params`.

    Args:
        momentum: β, from 0 up to 1, as for `AutoBAdag`.
        blocks: How the parameters are split into blocks, as for `solve`. `"layer"` gives each layer a block, and so
            does `"stacked"` where the layers lie along the leading axis.
        rule: How the next block is chosen, as for `solve`.
        bounds: A pair `(lower, upper)`, as for `solve`. The result of `optax.apply_updates` is exactly within them.
        key: An int or a JAX key, which seeds the random rules.
        penalty: A non-smooth term, as for `solve`. Its zeros are exact after `optax.apply_updates`.
        steps_per_block: The number of updates for which each chosen block is kept.

    Returns:
        An optax gradient transformation.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> import jax.numpy as jnp, optax, badag_jax as bj
        >>> params, tx = jnp.zeros(1), bj.auto_badag()
        >>> state = tx.init(params)
        >>> for _ in range(200):
        ...     updates, state = tx.update(params - 500, state, params)  # the gradient of ½(x - 500)²
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round())
        [500.]
    """
    return block_transform(
        AutoBAdag(momentum),
        blocks=blocks,
        rule=rule,
        key=key,
        bounds=bounds,
        penalty=penalty,
        steps_per_block=steps_per_block,
    )

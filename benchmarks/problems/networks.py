"""Networks with many leaves, for the benchmarks of the optax transformations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax


class Network(NamedTuple):
    params: Any
    loss: Callable[[Any, jax.Array], jax.Array]
    batch: jax.Array


def residual(depth: int, width: int = 256, batch: int = 64) -> Network:
    """Three leaves a layer: a matrix, a bias and a gain."""
    rng = np.random.default_rng(0)

    def new_layer() -> dict[str, Any]:
        matrix = np.float32(rng.standard_normal((width, width)) / width**0.5)
        return {"w": matrix, "b": np.zeros(width, np.float32), "gain": np.full(width, 0.1, np.float32)}

    def loss(params: Any, X: jax.Array) -> jax.Array:
        last = functools.reduce(lambda h, p: h + p["gain"] * jnp.tanh(h @ p["w"] + p["b"]), params, X)
        return jnp.mean(last**2)

    params = jax.device_put([new_layer() for _ in range(depth)])
    return Network(params, loss, jax.device_put(np.float32(rng.standard_normal((batch, width)))))


class _Transformer(nn.Module):
    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        hidden = nn.Embed(256, 128)(tokens)
        for _ in range(7):
            hidden += nn.SelfAttention(4)(nn.LayerNorm()(hidden), mask=nn.make_causal_mask(tokens))
            hidden += nn.Dense(128)(nn.gelu(nn.Dense(512)(nn.LayerNorm()(hidden))))
        return nn.Dense(256)(nn.LayerNorm()(hidden))


def transformer() -> Network:
    """Seven blocks of width 128, which have 117 leaves in 59 layers."""
    rng, model = np.random.default_rng(0), _Transformer()
    tokens = jax.device_put(rng.integers(256, size=(8, 33), dtype=np.int32))

    def loss(params: Any, tokens: jax.Array) -> jax.Array:
        return optax.softmax_cross_entropy_with_integer_labels(
            model.apply(params, tokens[:, :-1]), tokens[:, 1:]
        ).mean()

    shapes = jax.eval_shape(model.init, jax.random.key(0), tokens[:, :-1])
    params = jax.tree.map(lambda leaf: np.float32(0.05 * rng.standard_normal(leaf.shape)), shapes)
    return Network(jax.device_put(params), loss, tokens)


def network(name: str) -> Network:
    """ "transformer", or a number of layers."""
    return transformer() if name == "transformer" else residual(int(name))

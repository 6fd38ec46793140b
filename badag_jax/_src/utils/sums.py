"""Sums by group, without adding twice to one place."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MAX_STRETCHES = 32
"""Each stretch of equally long runs is a kernel to compile."""


def sum_runs(terms: jax.Array, lengths: np.ndarray) -> jax.Array:
    """The sums of consecutive runs of `terms`."""
    stretches = [(length, len(list(same))) for length, same in itertools.groupby(lengths.tolist())]
    if len(stretches) <= MAX_STRETCHES:
        pieces = jnp.split(terms, np.cumsum([length * number for length, number in stretches])[:-1])
        pairs = zip(pieces, stretches, strict=True)
        return jnp.concatenate([piece.reshape(number, length).sum(1) for piece, (length, number) in pairs])
    # Runs whose lengths are within a factor of two are padded to one length.
    classes = np.frexp(lengths)[1]
    starts = np.cumsum(lengths) - lengths
    sums = []
    for members in (np.flatnonzero(classes == number) for number in np.unique(classes)):
        offsets = jnp.arange(lengths[members].max(), dtype=np.int32)
        rows = jnp.take(terms, starts[members, None] + offsets, mode="clip")
        sums.append(jnp.where(offsets < lengths[members, None], rows, 0).sum(1))
    return jnp.concatenate(sums)[np.argsort(np.argsort(classes, kind="stable"))]


def add_once_each(total: jax.Array, targets: jax.Array, terms: jax.Array) -> jax.Array:
    """`total.at[targets].add(terms)`: sort by target, sum each run by doubling, and add only its last entry."""
    places = jnp.arange(len(targets), dtype=np.int32)
    targets, order = lax.sort((targets.astype(np.int32), places), num_keys=1)

    def double(round_: jax.Array, sums: jax.Array) -> jax.Array:
        earlier = jnp.maximum(places - (1 << round_), -1)
        same = (earlier >= 0) & (targets[earlier] == targets)
        return sums + jnp.where(same.reshape(-1, *[1] * (sums.ndim - 1)), sums[earlier], 0)

    sums = lax.fori_loop(0, (len(targets) - 1).bit_length(), double, terms[order])
    last = jnp.append(targets[1:] != targets[:-1], True)
    return total.at[jnp.where(last, targets, -1 - places)].add(
        sums, mode="drop", unique_indices=True, wrap_negative_indices=False
    )

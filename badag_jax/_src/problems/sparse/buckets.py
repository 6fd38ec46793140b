"""Products that only gather and sum, for a matrix whose pattern is known before compilation."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import Flat
from badag_jax._src.blocks.views import Window
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.problems.sparse.columns import SparseColumns, block_and_place, gather, index_type, tiles_from
from badag_jax._src.problems.sparse.matrix import SparseMatrix
from badag_jax._src.problems.sparse.packing import BucketSizes, Rectangle, Size, choose_bucket_sizes, pack_level
from badag_jax._src.problems.sparse.sizes import remember, similar
from badag_jax._src.utils.pytrees import Record


class Bucket(Record):
    """A `Rectangle` of products values · vector[at], to be summed over its width."""

    _static = ("most",)

    at: Any
    values: Any
    spans: Any
    most: int

    @property
    def room(self) -> int:
        return self.most * self.at.shape[2]

    def write(self, form: Form, block: jax.Array, vector: jax.Array | None, sums: jax.Array, start: int) -> jax.Array:
        """Put the sums of the block's chunks into `sums`, from `start` on. Without a `vector`, `sums` is read."""
        begin, end = self.spans[block]
        _, width, side = self.at.shape

        def put(first: jax.Array, count: int, valid: Any, sums: jax.Array) -> jax.Array:
            at, values = (a.swapaxes(0, 1).ravel() for a in tiles_from(first, count, self.at, self.values))
            terms = gather(values, sums if vector is None else vector, at).reshape(width, -1)
            found = form.sum_rows(terms).reshape(-1, *sums.shape[1:])
            place = start + (first - begin) * side
            return lax.dynamic_update_slice_in_dim(sums, found, place, 0, allow_negative_indices=False)

        return form.over_range(begin, end, self.most, put, sums)


class Joined(Record):
    """Buckets with one tile for each block, end to end. One gather serves them all, and is worth several threads."""

    _static = ("shapes",)

    at: Any
    values: Any
    """These two have a row for each block."""
    shapes: tuple[tuple[int, int], ...]
    """The width and the side of each."""

    @property
    def room(self) -> int:
        return sum(side for _, side in self.shapes)

    def write(self, form: Form, block: jax.Array, vector: jax.Array | None, sums: jax.Array, start: int) -> jax.Array:
        read = sums if vector is None else vector

        def products() -> jax.Array:
            at, values = (a[0] for a in tiles_from(block, 1, self.at, self.values))
            return gather(values, read, at)

        # The predicate is always true. Without a branch, XLA computes an entry of the vector anew for each term.
        nothing = functools.partial(jnp.zeros, (self.at.shape[1], *read.shape[1:]), read.dtype)
        terms = form.unless_idle(block >= 0, products, nothing, like=(self, read, block))
        first = 0
        for width, side in self.shapes:
            rows = [lax.slice_in_dim(terms, at, at + side) for at in range(first, first + width * side, side)]
            sums = lax.dynamic_update_slice_in_dim(sums, functools.reduce(lax.add, rows), start, 0)
            first += width * side
            start += side
        return sums


class Lines(Record):
    """One of the two products, for every block."""

    levels: list[list[Bucket | Joined]]
    places: Any
    """For each block and line, where its sum is among the results of all buckets. A zero comes before those."""

    def sums(self, form: Form, block: jax.Array, vector: jax.Array) -> jax.Array:
        # Written into one array, since XLA would fuse a concatenation into the gather, with a branch for each entry.
        room = sum(bucket.room for level in self.levels for bucket in level)
        start = 1
        sums = jnp.zeros((start + room, *vector.shape[1:]), vector.dtype)
        sums = manual.varying(sums, manual.varying_axes(self, vector))
        for depth, level in enumerate(self.levels):
            for bucket in level:
                sums = bucket.write(form, block, None if depth else vector, sums, start)
                start += bucket.room
        return gather(None, sums, self.places[block])


class Buckets(SparseColumns):
    rows: Lines
    columns: Lines

    def _block_product(self, view: Window, vector: jax.Array, transposed: bool) -> jax.Array:
        return (self.columns if transposed else self.rows).sums(self.layout.form, view.block, vector)

    def _product(self, vector: jax.Array, transposed: bool) -> jax.Array:
        def add_block(block: jax.Array, total: jax.Array) -> jax.Array:
            view = self.layout.view(block, False)
            if not transposed:
                return total + self._block_product(view, view.take([vector])[0], False)
            return view.put([total], [view.take([total])[0] + self._block_product(view, vector, True)])[0]

        total = jnp.zeros((self.shape[transposed], *vector.shape[1:]), vector.dtype)
        return manual.fori_loop(np.int32(0), np.int32(self.layout.partition.count), add_block, total, (self, vector))


def bucketed(matrix: SparseMatrix, layout: Flat) -> Buckets:
    partition = layout.partition
    height = matrix.shape[0]
    block, place = block_and_place(layout)
    rows = np.asarray(matrix.rows)
    values = matrix.values if inputs.is_traced(matrix.values) else np.asarray(matrix.values)
    lengths = np.diff(np.asarray(matrix.pointers))
    blocks = block.repeat(lengths)
    places = place.repeat(lengths)
    by_row = _lines("rows", blocks, rows, places, values, (partition.count, height), layout.width)
    by_column = _lines("columns", blocks, places, rows, values, (partition.count, layout.width), height)
    return jax.device_put(
        Buckets(layout=layout, shape=matrix.shape, dtype=matrix.dtype, rows=by_row, columns=by_column)
    )


def _lines(
    name: str, blocks: np.ndarray, to: np.ndarray, at: np.ndarray, values: Any, shape: tuple[int, int], size: int
) -> Lines:
    """The sums result[blocks, to] += values · vector[at], for a result of `shape` and a vector of `size`."""
    keys = blocks * np.int64(shape[1])
    at = at.astype(index_type(size))
    keys += to
    if np.any(keys[1:] < keys[:-1]):
        # Several times as fast as a stable `argsort`.
        packed = keys << 31
        packed |= np.arange(len(keys), dtype=np.int32)
        packed.sort()
        packed &= 2**31 - 1
        at = at.take(packed)
        values = values.take(packed)
    lengths = np.bincount(keys)
    lines = np.flatnonzero(lengths)
    lengths = lengths[lines]
    kind = (shape, size, name)
    for bucket_sizes in similar(kind, len(keys)):
        if (found := _fill_buckets(bucket_sizes, lines, lengths, at, values, shape)) is not None:
            return found
    bucket_sizes = choose_bucket_sizes(lines // shape[1], lengths, shape[0])
    remember(kind, len(keys), bucket_sizes)
    found = _fill_buckets(bucket_sizes, lines, lengths, at, values, shape)
    assert found is not None
    return found


def _fill_buckets(
    bucket_sizes: BucketSizes,
    lines: np.ndarray,
    lengths: np.ndarray,
    at: np.ndarray,
    values: Any,
    shape: tuple[int, int],
) -> Lines | None:
    """`None` if the lines do not fit."""
    levels = []
    places = np.zeros(shape, np.int32)
    used = 1
    for level in bucket_sizes:
        if (packed := pack_level(lines // shape[1], lengths, shape[0], level)) is None:
            return None
        rectangles, cuts, found = packed
        levels.append(list(_buckets(rectangles, level, at, values)))
        found = used + found
        whole = np.repeat(cuts == 1, cuts)
        places.reshape(-1)[lines[cuts == 1]] = found[whole]
        used += sum(bucket.room for bucket in levels[-1])
        # The zero at the end gives padding a term to repeat in a level that this pattern does not need.
        lines = lines[cuts > 1]
        lengths = cuts[cuts > 1]
        at = np.pad(found[~whole], (0, 1)).astype(index_type(used))
        values = np.ones(len(at), values.dtype)
    return None if len(lines) else Lines(levels=levels, places=places.astype(index_type(used)))


def _buckets(rectangles: list[Rectangle], level: list[Size], at: np.ndarray, values: Any) -> Iterator[Bucket | Joined]:
    def filled(terms: np.ndarray, real: np.ndarray) -> dict[str, Any]:
        terms = terms.astype(np.intp)
        found = values.take(terms)
        found *= real
        return {"at": at.take(terms), "values": found}

    for single, group in itertools.groupby(zip(rectangles, level, strict=True), lambda pair: pair[1].most == 1):
        if single:
            tiles = [(terms[spans[:, 0]], real[spans[:, 0]]) for (terms, real, spans), _ in group]
            joined = (np.hstack([a.reshape(len(a), -1) for a in arrays]) for arrays in zip(*tiles, strict=True))
            yield Joined(**filled(*joined), shapes=tuple(terms.shape[1:] for terms, _ in tiles))
        else:
            yield from (Bucket(**filled(*own[:2]), spans=own.spans, most=size.most) for own, size in group)

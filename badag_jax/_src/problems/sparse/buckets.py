"""Products that only gather and sum, for a matrix whose pattern is known before compilation."""

from concurrent.futures import ThreadPoolExecutor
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

        return put(begin, 1, None, sums) if self.most == 1 else form.over_range(begin, end, self.most, put, sums)


class Lines(Record):
    """One of the two products, for every block."""

    levels: list[list[Bucket]]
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
    columns = np.asarray(matrix.columns)
    values = matrix.values if inputs.is_traced(matrix.values) else np.asarray(matrix.values)
    blocks = block.take(columns)
    places = place.take(columns)
    jobs = [
        ("rows", blocks, rows, places, values, (partition.count, height), layout.width),
        ("columns", blocks, places, rows, values, (partition.count, layout.width), height),
    ]
    # NumPy lets the two run side by side. A tracer must stay in its own thread.
    with ThreadPoolExecutor(len(jobs)) as pool:
        by_row, by_column = (map if inputs.is_traced(values) else pool.map)(lambda job: _lines(*job), jobs)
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
        levels.append([_bucket(rectangle, size, at, values) for rectangle, size in zip(rectangles, level, strict=True)])
        found = used + found
        whole = np.repeat(cuts == 1, cuts)
        places.reshape(-1)[lines[cuts == 1]] = found[whole]
        used += sum(bucket.room for bucket in levels[-1])
        # The zero at the end gives padding a term to repeat in a level that this pattern does not need.
        lines = lines[cuts > 1]
        lengths = cuts[cuts > 1]
        at = np.append(found[~whole], 0).astype(index_type(used))
        values = np.ones(len(at), values.dtype)
    return None if len(lines) else Lines(levels=levels, places=places.astype(index_type(used)))


def _bucket(rectangle: Rectangle, size: Size, at: np.ndarray, values: Any) -> Bucket:
    terms, real, spans = rectangle
    values = values.take(terms)
    values *= real
    return Bucket(at=at.take(terms), values=values, spans=spans, most=size.most)

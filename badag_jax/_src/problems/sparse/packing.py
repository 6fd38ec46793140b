"""Arranges sums of different lengths, in NumPy, as a few rectangles that can be gathered and summed.

A *line* is the terms of one sum: a column, or the part of a row within one block. Lines are cut into *chunks* of at
most `WIDEST` terms, and each chunk is padded to the width of its *bucket*. The chunks of a line that was cut are the
terms of the next *level*.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

WIDEST = 64

BUCKET_COST = 0.05
"""One more bucket must save this share of the matrix in padding."""

SMALLEST_GAIN = 2000
"""And this many terms per block, since it is a kernel to compile and to launch."""

TILES_PER_BLOCK = 8
"""Where blocks differ in size, an average one has this many tiles, so that the last wastes little."""

EVEN = 1.15
"""If the fullest block is within this factor of the average, each block is one tile."""


class Rectangle(NamedTuple):
    """A bucket, as arrays of shape (tiles, width, chunks in a tile)."""

    terms: np.ndarray
    """Which term goes where. Padding repeats a term of its chunk, so that it brings in no NaN from elsewhere."""
    real: np.ndarray
    spans: np.ndarray
    """For each block, its first tile and the one after its last."""
    most: int
    """The tiles of the fullest block."""


def pack_level(blocks: np.ndarray, lengths: np.ndarray, count: int, gain: float) -> tuple[list[Rectangle], Any, Any]:
    """Pack lines that are not empty, are sorted by block, and follow each other in one array of terms.

    Returns the buckets, the number of chunks of each line, and the place of each chunk among its block's results,
    which are those of `most` tiles of each bucket in turn.
    """
    cuts = (lengths + WIDEST - 1) // WIDEST
    sizes = np.full(cuts.sum(), WIDEST, np.int32)
    sizes[np.cumsum(cuts) - 1] = lengths - WIDEST * (cuts - 1)
    starts, blocks = np.cumsum(sizes, dtype=np.int32) - sizes, np.repeat(blocks, cuts)
    rectangles, places, used = [], np.empty(len(sizes), np.int32), 0
    for narrower, width in itertools.pairwise([0, *_widths(np.bincount(sizes), gain)]):
        members = np.flatnonzero((sizes > narrower) & (sizes <= width))
        rectangle, place = _rectangle(blocks[members], starts[members], sizes[members], width, count)
        rectangles.append(rectangle)
        places[members] = used + place
        used += rectangle.most * rectangle.terms.shape[2]
    return rectangles, cuts, places


def worthwhile_gain(terms: int, count: int) -> float:
    """The padding that one more bucket must save, for a matrix of `terms` non-zeros in `count` blocks."""
    return max(BUCKET_COST * terms, SMALLEST_GAIN * count)


def _widths(chunks_of_size: np.ndarray, gain: float) -> list[int]:
    """The widths with the least padding, if each counts as `gain` terms more."""
    up_to = np.cumsum(chunks_of_size)
    best: dict[int, tuple[float, list[int]]] = {0: (0, [])}
    for width in np.flatnonzero(chunks_of_size).tolist():
        best[width] = min(
            (cost + gain + width * (up_to[width] - up_to[last]), [*widths, width])
            for last, (cost, widths) in best.items()
        )
    return best[len(up_to) - 1][1]


def _rectangle(
    blocks: np.ndarray, starts: np.ndarray, sizes: np.ndarray, width: int, count: int
) -> tuple[Rectangle, np.ndarray]:
    """The bucket of these chunks, and each chunk's place among those of its block."""
    numbers = np.bincount(blocks, minlength=count)
    if numbers.max() * count <= EVEN * len(blocks) + SMALLEST_GAIN * count / width:
        side, tiles = numbers.max(), np.ones(count, np.int64)
    else:
        side = max(len(blocks) // (count * TILES_PER_BLOCK), SMALLEST_GAIN // width)
        tiles = -(-numbers // side)
    # With the fullest block last, as many tiles as it has can be read from the start of any.
    order, begins = np.argsort(tiles), np.empty(count, np.int64)
    begins[order] = np.cumsum(tiles[order]) - tiles[order]
    place = np.arange(len(blocks)) - (np.cumsum(numbers) - numbers)[blocks]
    first, size = np.zeros((2, tiles.sum(), 1, side), np.int32)
    slots = begins[blocks] * side + place
    first.reshape(-1)[slots], size.reshape(-1)[slots] = starts, sizes
    offsets = np.arange(width, dtype=np.int32)[:, None]
    real, spans = offsets < size, np.stack([begins, begins + tiles], axis=1).astype(np.int32)
    return Rectangle(first + offsets * real, real, spans, int(tiles.max())), place

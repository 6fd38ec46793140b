"""Arranges sums of different lengths, in NumPy, as a few rectangles that can be gathered and summed.

A *line* is the terms of one sum: a column, or the part of a row within one block. Lines are cut into *chunks* of at
most `WIDEST` terms, and each chunk is padded to the width of its *bucket*. The chunks of a line that was cut are the
terms of the next *level*.

The buckets' sizes are all that the compiled program knows of a pattern, and they have room for similar ones.
"""

import itertools
import math
from collections.abc import Sequence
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


SPARE = 1.05
SMALL = 50_000
"""Room for a slightly fuller pattern. Up to `SMALL` terms, where room costs little, there is half as much again."""


class Size(NamedTuple):
    """That of a bucket."""

    tiles: int
    width: int
    side: int
    """The chunks in a tile."""
    most: int
    """The tiles of the fullest block."""


BucketSizes = list[list[Size]]
"""For each level, its buckets from the narrowest on."""


class Rectangle(NamedTuple):
    """A bucket, as arrays of shape (tiles, width, chunks in a tile)."""

    terms: np.ndarray
    """Which term goes where. Padding repeats a term of its chunk, so that it brings in no NaN from elsewhere."""
    real: np.ndarray
    spans: np.ndarray
    """For each block, its first tile and the one after its last."""


def choose_bucket_sizes(blocks: np.ndarray, lengths: np.ndarray, count: int) -> BucketSizes:
    """For lines of these `lengths`, in `count` blocks."""
    gain = max(BUCKET_COST * lengths.sum(), SMALLEST_GAIN * count)
    bucket_sizes = []
    spare = SPARE + min(1, SMALL / max(lengths.sum(), 1)) ** 2 / 2
    # The longest line varies most from one pattern to the next.
    blocks = np.append(blocks, 0)
    lengths = np.append(lengths, int((spare + 0.2) * lengths.max(initial=0)) + 4)
    while len(lengths):
        cuts, sizes = _cut(lengths, WIDEST)
        owners = np.repeat(blocks, cuts)
        widths = _widths(np.bincount(sizes), gain)
        members = [owners[(sizes > narrower) & (sizes <= width)] for narrower, width in _ranges(widths)]
        bucket_sizes.append(
            [_size(np.bincount(m, minlength=count), w, spare) for m, w in zip(members, widths, strict=True)]
        )
        blocks = blocks[cuts > 1]
        lengths = cuts[cuts > 1]
    return bucket_sizes


def pack_level(
    blocks: np.ndarray, lengths: np.ndarray, count: int, level: list[Size]
) -> tuple[list[Rectangle], Any, Any] | None:
    """Pack lines that are not empty, are sorted by block, and follow each other in one array of terms, if they fit.

    Returns the buckets, the number of chunks of each line, and the place of each chunk among its block's results,
    which are those of `most` tiles of each bucket in turn.
    """
    cuts, sizes = _cut(lengths, level[-1].width)
    starts = np.cumsum(sizes, dtype=np.int32) - sizes
    blocks = np.repeat(blocks, cuts)
    rectangles = []
    places = np.empty(len(sizes), np.int32)
    used = 0
    for (narrower, width), size in zip(_ranges([size.width for size in level]), level, strict=True):
        members = np.flatnonzero((sizes > narrower) & (sizes <= width))
        if (packed := _rectangle(blocks[members], starts[members], sizes[members], size, count)) is None:
            return None
        rectangles.append(packed[0])
        places[members] = used + packed[1]
        used += size.most * size.side
    return rectangles, cuts, places


def _cut(lengths: np.ndarray, widest: int) -> tuple[np.ndarray, np.ndarray]:
    """The number of chunks of each line, and the size of each chunk."""
    cuts = (lengths + widest - 1) // widest
    sizes = np.full(cuts.sum(), widest, np.int32)
    sizes[np.cumsum(cuts) - 1] = lengths - widest * (cuts - 1)
    return cuts, sizes


def _ranges(widths: Sequence[int]) -> list[tuple[int, int]]:
    return list(itertools.pairwise([0, *widths]))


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


def _size(numbers: np.ndarray, width: int, spare: float) -> Size:
    """For this many chunks in each block."""
    count = len(numbers)
    fullest = _with_room(numbers.max(), spare)
    if numbers.max() <= EVEN * numbers.mean() + SMALLEST_GAIN / width / 2:
        return Size(count, width, fullest, 1)
    side = int(max(numbers.mean() // TILES_PER_BLOCK, SMALLEST_GAIN // width // 4))
    most = -(-fullest // side)
    others = np.sort(numbers)[:-1]
    tiles = (
        int(np.sum(-(-others // side)))
        + (_with_room(others.sum(), spare) - int(others.sum())) // side
        + math.isqrt(count)
    )
    return Size(tiles + most, width, side, most)


def _with_room(number: int, spare: float) -> int:
    """Five standard deviations of chance come on top."""
    return int(spare * number + 5 * (number + 1) ** 0.5)


def _rectangle(
    blocks: np.ndarray, starts: np.ndarray, sizes: np.ndarray, size: Size, count: int
) -> tuple[Rectangle, np.ndarray] | None:
    """The bucket of these chunks, and each chunk's place among those of its block."""
    numbers = np.bincount(blocks, minlength=count)
    tiles = np.maximum(-(-numbers // size.side), size.most == 1)
    # With the fullest block last, as many tiles as it may have can be read from the start of any.
    order = np.argsort(tiles)
    begins = np.empty(count, np.int64)
    begins[order] = np.cumsum(tiles[order]) - tiles[order]
    if tiles.max() > size.most or begins.max() + size.most > size.tiles:
        return None
    place = np.arange(len(blocks)) - (np.cumsum(numbers) - numbers)[blocks]
    first, length = np.zeros((2, size.tiles, 1, size.side), np.int32)
    slots = begins[blocks] * size.side + place
    first.reshape(-1)[slots] = starts
    length.reshape(-1)[slots] = sizes
    offsets = np.arange(size.width, dtype=np.int32)[:, None]
    real = offsets < length
    spans = np.stack([begins, begins + tiles], axis=1).astype(np.int32)
    return Rectangle(first + offsets * real, real, spans), place

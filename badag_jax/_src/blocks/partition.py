"""Which coordinates form which block."""

import functools
import hashlib
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.layers import layer_labels, stack_depth
from badag_jax._src.inputs import as_numbers, check_broadcast, is_traced, per_leaf
from badag_jax._src.utils.pytrees import PyTree, is_leaf

Shapes = tuple[tuple[int, ...], ...]
Labels = int | np.ndarray
"""The block of a whole leaf, or an array of the leaf's rank that broadcasts to the block of each of its entries."""

DEFAULT_BLOCKS = 10
STACKED = "stacked"
_WHAT_BLOCKS_ARE = "`blocks` must be None, an int, 'layer', 'stacked' or labels shaped like x"


class Partition:
    """A split of the coordinates into blocks 0, …, count − 1. Static under `jit`, and quick to hash.

    With `labels=None` the flattened coordinates are cut as by `numpy.array_split`, and no label is stored. Arrays of
    labels are held with length 1 along each axis on which they are constant, so a large leaf costs nothing here.
    """

    def __init__(self, shapes: Shapes, count: int, labels: Sequence[Labels] | None = None) -> None:
        self.shapes = shapes
        self.count = count
        self.labels = None if labels is None else list(map(_compact, labels))
        self.offsets = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        self.size: int = self.offsets[-1]
        digest = hashlib.sha256(repr((shapes, count)).encode())
        for label in self.labels or ():
            digest.update(repr(np.shape(label)).encode() + np.asarray(label, "<i4").tobytes())
        self.digest = digest.hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Partition) and other.digest == self.digest

    def __repr__(self) -> str:
        return f"Partition({self.size} coordinates in {self.count} blocks)"

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        if self.labels is None:
            return self.size // self.count + (np.arange(self.count) < self.size % self.count)
        sizes = np.zeros(self.count, np.int64)
        for label, shape in zip(self.labels, self.shapes, strict=True):
            np.add.at(sizes, label, math.prod(shape) // max(np.size(label), 1))
        return sizes

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Where each block begins once the coordinates are sorted by block, and the total at the end."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @functools.cached_property
    def window_starts(self) -> np.ndarray:
        """Where slices as long as the largest block begin: with their block, unless they would then pass the end."""
        return np.minimum(self.starts[:-1], self.size - self.sizes.max())

    @functools.cached_property
    def order(self) -> np.ndarray | None:
        """The flat coordinates sorted by block, or `None` if they already are."""
        if self.is_sorted:
            return None
        pairs = zip(self.labels or (), self.shapes, strict=True)
        flat = np.concatenate([np.broadcast_to(label, shape).ravel() for label, shape in pairs])
        return np.argsort(flat, kind="stable").astype(np.int32)

    @functools.cached_property
    def is_sorted(self) -> bool:
        """Whether the flat coordinates come block by block."""
        if self.labels is None:
            return True
        # Two entries along an axis show a repeat of the labels as well as all its entries would.
        samples = [
            np.broadcast_to(label, np.maximum(np.shape(label), np.minimum(shape, 2))) if np.ndim(label) else label
            for label, shape in zip(self.labels, self.shapes, strict=True)
            if math.prod(shape)
        ]
        return bool(np.all(np.diff(np.concatenate(samples, axis=None)) >= 0))

    @functools.cached_property
    def blocks_of_leaf(self) -> list[Sequence[int]]:
        found: list[Sequence[int]] = []
        for leaf, (begin, end) in enumerate(zip(self.offsets, self.offsets[1:], strict=False)):
            if begin == end:
                found.append([])
            elif self.labels is None:
                first, last = np.searchsorted(self.starts, [begin, end - 1], side="right") - 1
                found.append(range(first, last + 1))
            else:
                found.append(np.unique(self.labels[leaf]).tolist())
        return found

    @functools.cached_property
    def leaf_groups(self) -> tuple[list[tuple[int, ...]], np.ndarray]:
        """The distinct sets of leaves that a block can touch, and each block's index into them."""
        touched: list[list[int]] = [[] for _ in range(self.count)]
        for leaf, blocks in enumerate(self.blocks_of_leaf):
            for block in blocks:
                touched[block].append(leaf)
        groups: dict[tuple[int, ...], int] = {}
        index = [groups.setdefault(tuple(leaves), len(groups)) for leaves in touched]
        return list(groups), np.array(index, np.int32)

    @functools.cached_property
    def leaf_table(self) -> np.ndarray:
        """For each of the `leaf_groups` and each leaf, whether the group has the leaf."""
        return np.array([np.isin(np.arange(len(self.shapes)), group) for group in self.leaf_groups[0]])

    def labels_on_host(self, leaf: int) -> Labels:
        if len(self.blocks_of_leaf[leaf]) <= 1:
            return self.leaf_labels(leaf)
        if self.labels is not None:
            return self.labels[leaf]
        places = np.arange(*self.offsets[leaf : leaf + 2]).reshape(self.shapes[leaf])
        return np.searchsorted(self.starts[1:], places, side="right")

    def leaf_labels(self, leaf: int) -> Any:
        """The block of a leaf: an int if it has only one, else an array of the leaf's shape."""
        blocks = self.blocks_of_leaf[leaf]
        if len(blocks) <= 1:
            return int(blocks[0]) if blocks else 0
        if self.labels is not None:
            return jnp.broadcast_to(self.labels[leaf], self.shapes[leaf])
        # Computed in the program, so that a large leaf does not put a large constant into it.
        index = jnp.arange(self.offsets[leaf], self.offsets[leaf + 1], dtype=np.int32).reshape(self.shapes[leaf])
        short, longer = divmod(self.size, self.count)
        return jnp.where(index < longer * (short + 1), index // (short + 1), (index - longer) // short)


def _compact(label: Labels) -> Labels:
    if not isinstance(label, np.ndarray) or not label.size:
        return label
    label = _unbroadcast(label)
    for axis in range(label.ndim):
        first = label.take([0], axis)
        label = first if np.all(label == first) else label
    return label


def _unbroadcast(array: np.ndarray) -> np.ndarray:
    """What `numpy.broadcast_to` was given, if it made this array."""
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)] if array.ndim else array


class Tie(NamedTuple):
    """Axes of a leaf along which its coordinates belong together."""

    leaf: int
    axes: tuple[int, ...]
    what: str | None
    """Its name for an error, or `None` if only the default blocks need respect it."""


def make_partition(blocks: Any, x: PyTree, ties: Sequence[Tie] = ()) -> Partition:
    """Interpret the `blocks` argument for variables `x`."""
    shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(x))
    if blocks is None:
        return _default_partition(shapes, frozenset(axis for tie in ties for axis in tie.axes))
    partition = _given_partition(blocks, x, shapes)
    check_ties(partition, ties)
    return partition


def check_ties(partition: Partition, ties: Sequence[Tie]) -> None:
    shapes = partition.shapes
    for tie in ties:
        if tie.what is not None and _cuts(partition, tie):
            raise ValueError(
                f"`blocks` cut {tie.what}, which lies along axis {tie.axes[0]} of a leaf of shape {shapes[tie.leaf]}. "
                "Leave `blocks` out, or pass labels that are constant along that axis."
            )


@functools.lru_cache(maxsize=256)
def _cuts(partition: Partition, tie: Tie) -> bool:
    if len(partition.blocks_of_leaf[tie.leaf]) <= 1:
        return False
    return bool(np.ptp(partition.labels_on_host(tie.leaf), axis=tie.axes).any())


def even_labels(shape: tuple[int, ...], count: int) -> np.ndarray:
    """Labels that cut an array into `count` blocks, as `numpy.array_split` would."""
    return np.repeat(np.arange(count), Partition((shape,), count).sizes).reshape(shape)


def _given_partition(blocks: Any, x: PyTree, shapes: Shapes) -> Partition:
    if any(map(is_traced, jax.tree.leaves(blocks))):
        raise TypeError(
            "`blocks` fixes the shape of the program, so it cannot be traced. Mark it static "
            "(`static_argnames` of `jax.jit`, `static_args` of `optax.inject_hyperparams`)."
        )
    if isinstance(blocks, str):
        if blocks == "layer":
            return _labelled(shapes, layer_labels(x))
        if blocks != STACKED:
            raise ValueError(f"{_WHAT_BLOCKS_ARE}, not {blocks!r}.")
    elif is_leaf(blocks) and np.ndim(blocks) == 0:
        if np.asarray(blocks).dtype.kind not in "iu":
            raise TypeError(f"{_WHAT_BLOCKS_ARE}, not {blocks!r}.")
        return _even_partition(shapes, int(blocks))
    labels = per_leaf(blocks, x, "blocks")
    stack = [leaf for leaf, label in enumerate(labels) if _is_stacked(label) and 0 not in shapes[leaf]]
    return _labelled(shapes, labels, stack_depth(x, stack))


def _is_stacked(label: Any) -> bool:
    return isinstance(label, str) and label == STACKED


@functools.lru_cache(maxsize=256)
def _default_partition(shapes: Shapes, tied_axes: frozenset[int]) -> Partition:
    sizes = [size for size in map(math.prod, shapes) if size]
    if len(sizes) == 1 and tied_axes:
        (shape,) = filter(math.prod, shapes)
        groups = tuple(1 if axis in tied_axes else length for axis, length in enumerate(shape))
        labels = even_labels(groups, min(DEFAULT_BLOCKS, math.prod(groups)))
        return _labelled(shapes, [labels if math.prod(each) else 0 for each in shapes])
    if len(sizes) == 1:
        return Partition(shapes, min(DEFAULT_BLOCKS, sizes[0]))
    return _labelled(shapes, list(range(len(shapes))))


@functools.lru_cache(maxsize=256)
def _even_partition(shapes: Shapes, count: int) -> Partition:
    size = sum(map(math.prod, shapes))
    if not 1 <= count <= size:
        raise ValueError(f"`blocks` must be between 1 and the number of coordinates ({size}), not {count}.")
    return Partition(shapes, count)


def _labelled(shapes: Shapes, given: list[Any], depth: int = 0) -> Partition:
    """The labels' blocks come first, in their order, and then the `depth` blocks of the leaves that are stacked."""
    labels = {leaf: _checked_label(label, shapes[leaf]) for leaf, label in enumerate(given) if not _is_stacked(label)}
    used = [np.unique(label) for leaf, label in labels.items() if math.prod(shapes[leaf])]
    if len({label.dtype.kind == "U" for label in used}) > 1:
        raise TypeError("`blocks` mixes string and integer labels, which have no common order. Use one kind.")
    names = np.unique(np.concatenate(used or [np.empty(0)]))

    def numbered(leaf: int, shape: tuple[int, ...]) -> Labels:
        if not math.prod(shape):
            return 0
        if leaf not in labels:
            return len(names) + np.arange(depth, dtype=np.int32).reshape(depth, *[1] * (len(shape) - 1))
        number = np.searchsorted(names, labels[leaf]).astype(np.int32)
        return np.broadcast_to(number, shape) if np.ndim(number) else int(number)

    return Partition(shapes, len(names) + depth, [numbered(leaf, shape) for leaf, shape in enumerate(shapes)])


def _checked_label(label: Any, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(label, str | numbers.Integral):
        return np.asarray(label)
    array = None if label is None or callable(label) else np.asarray(as_numbers(label, "blocks"))
    if array is None or array.dtype.kind not in "iub":
        raise TypeError(f"`blocks` labels must be ints, strings or integer arrays, not {label!r}.")
    check_broadcast(array.shape, shape, "`blocks` labels")
    return _unbroadcast(array).astype(np.int64)

"""What tells the runs of a sweep apart, and which of them differ only in their seed.

It is read from each run's own settings and not from the order of the axes, which slicing and `vmap` change.
"""

import collections
from typing import Any, NamedTuple

import jax
import numpy as np

from badag_jax._src.state import Settings


class Repeats(NamedTuple):
    """Runs that differ only in their seed."""

    rows: np.ndarray
    """Their places among all the runs, counted flat."""
    noise: float
    label: str
    """What else sets them apart from the others, such as "learning_rate 0.1". It is empty if nothing does."""


def coordinates_of(settings: Settings) -> dict[str, np.ndarray]:
    """A flat column for each name of the grid, for the noise and for the seed."""
    given = ({} if settings.cell is None else settings.cell.as_dict()) | {"noise": settings.noise}
    high, low = np.asarray(settings.key).reshape(-1, 2).astype(np.uint64).T
    seed = (high << np.uint64(32) | low).astype(np.int64)
    return {name: settings.given.restored(name, values) for name, values in given.items()} | {"seed": seed}


def has_the_axes_of_a_sweep(settings: Settings) -> bool:
    """Whether the last two are noise and seed, and any others are a grid's."""
    axes = settings.noise.ndim
    if not 2 <= axes <= 2 + len(settings.grid_names):
        return False
    # A grid's axis may have taken the place of the noise.
    if not _varies(settings.noise, axes - 2) and any(_varies(a, axes - 2) for a in jax.tree.leaves(settings.cell)):
        return False
    own_axis = {axes - 2: settings.noise, axes - 1: settings.key}
    return not any(_varies(a, axis) for own, a in own_axis.items() for axis in range(axes) if axis != own)


def repeats_of(settings: Settings) -> list[Repeats]:
    """In the order of the runs."""
    settings = jax.tree.map(np.asarray, settings)
    groups = _groups(settings)
    firsts = [rows[0] for rows in groups]
    noises = coordinates_of(settings)["noise"][firsts].tolist()
    return list(map(Repeats, groups, noises, _labels(settings, firsts, noises)))


def _groups(settings: Settings) -> list[np.ndarray]:
    """Runs belong together if they have the same settings, and the same place on each axis but those of the seeds."""
    shape = settings.noise.shape
    places = np.indices(shape).reshape(len(shape), settings.noise.size)
    traits = [place for axis, place in enumerate(places) if not _varies(settings.key, axis)]
    traits += [_kinds(leaf, settings.noise.size) for leaf in jax.tree.leaves(settings._replace(key=None))]
    members = collections.defaultdict(list)
    for row, trait in enumerate(np.transpose(traits).tolist()):
        members[tuple(trait)].append(row)
    return list(map(np.array, members.values()))


def _labels(settings: Settings, rows: list[int], noises: list[float]) -> list[str]:
    """By the numbers of the grid or of the method that tell these runs apart, and by their places if none do."""
    shape = settings.noise.shape
    numbers = vars(settings.method) if settings.cell is None else settings.cell.as_dict()
    columns = {
        name: settings.given.restored(name, values)
        for name, values in numbers.items()
        if getattr(values, "shape", None) == shape and (settings.cell is not None or _kinds(values, values.size).any())
    }
    labels = [", ".join(f"{name} {values[row]:g}" for name, values in columns.items()) for row in rows]
    if len(set(zip(labels, noises, strict=True))) == len(rows):
        return labels
    seeded = [_varies(settings.key, axis) for axis in range(len(shape))]
    places = [np.where(seeded, ":", np.unravel_index(row, shape)) for row in rows]
    labels = [f"runs [{', '.join(place)}]" for place in places]
    return labels if len(set(labels)) == len(rows) else [f"run {row}" for row in rows]


def _varies(array: Any, axis: int) -> bool:
    return bool(np.any(array != np.take(array, [0], axis)))


def _kinds(leaf: Any, runs: int) -> np.ndarray:
    """A number for each run, which is the same where the leaf is."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in leaf.reshape(runs, leaf.size // runs)])

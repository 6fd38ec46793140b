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


def repeats_of(settings: Settings) -> list[Repeats]:
    """In the order of the runs."""
    settings = jax.tree.map(np.asarray, settings)
    shape = settings.noise.shape
    seeded = [_varies(settings.key, axis) for axis in range(len(shape))]
    places = np.indices(shape).reshape(len(shape), settings.noise.size)
    traits = [place for place, is_seed in zip(places, seeded, strict=True) if not is_seed]
    traits += [_kinds(leaf, settings.noise.size) for leaf in jax.tree.leaves(settings._replace(key=None))]
    members = collections.defaultdict(list)
    for row, trait in enumerate(np.transpose(traits).tolist()):
        members[tuple(trait)].append(row)
    firsts = [rows[0] for rows in members.values()]
    columns = coordinates_of(settings)
    noises = columns["noise"][firsts].tolist()
    numbers = {name: a for name, a in vars(settings.method).items() if getattr(a, "shape", None) == shape}
    numbers = {name: settings.given.restored(name, a) for name, a in numbers.items() if _kinds(a, a.size).any()}

    def by_numbers(named: dict[str, np.ndarray]) -> list[str]:
        return [", ".join(f"{name} {values[row]:g}" for name, values in named.items()) for row in firsts]

    def by_place(row: int) -> str:
        pairs = zip(places[:, row], seeded, strict=True)
        return f"runs [{', '.join(':' if is_seed else str(place) for place, is_seed in pairs)}]"

    in_grid = {name: columns[name] for name in settings.grid_names}
    ways = (by_numbers(in_grid), by_numbers(in_grid | numbers), list(map(by_place, firsts)))
    distinct = (way for way in ways if len(set(zip(way, noises, strict=True))) == len(firsts))
    labels = next(distinct, [f"run {row}" for row in firsts])
    return list(map(Repeats, map(np.array, members.values()), noises, labels))


def _varies(array: Any, axis: int) -> bool:
    return bool(np.any(array != np.take(array, [0], axis)))


def _kinds(leaf: np.ndarray, runs: int) -> np.ndarray:
    """A number for each run, which is the same where the leaf is."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in leaf.reshape(runs, leaf.size // runs)])

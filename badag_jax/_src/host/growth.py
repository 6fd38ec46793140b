"""Where the runs of a stored sweep lie in a call with more seeds, noise levels or values of its grid."""

from typing import Any

import jax
import numpy as np

from badag_jax._src.methods.optimiser.cases import values_of
from badag_jax._src.methods.optimiser.method import Optax, Untraced
from badag_jax._src.state import AsGiven, Cell, State
from badag_jax._src.status import Status


def rows_of_stored_runs(header: dict[str, Any], arrays: dict[str, np.ndarray], first: State) -> np.ndarray:
    """Returns the call's rows, in the shape of the stored runs. If it lacks some of those, it returns all."""
    settings = first.settings
    rows = np.arange(first.steps.size).reshape(first.steps.shape)
    names = settings.grid_names
    if tuple(header.get("grid", ())) != names or not rows.ndim == arrays["steps"].ndim == len(names) + 2:
        return rows
    own = [*jax.tree.leaves(settings.cell), settings.noise, settings.key]
    stored = [*(arrays[f"grid/{name}"] for name in names), arrays["noise"], arrays["key"]]
    places = [
        _places(*(_along(values, axis, rows.ndim) for values in pair))
        for axis, pair in enumerate(zip(stored, own, strict=True))
    ]
    return rows if any(None in found for found in places) else rows[np.ix_(*places)]


def _along(values: Any, axis: int, axes: int) -> list[Any]:
    return values[tuple(slice(None) if each == axis else 0 for each in range(axes))].astype(float).tolist()


def _places(stored: list[Any], own: list[Any]) -> list[Any]:
    """A value that is repeated needs a place for each time. One without a place has `None`."""
    free: dict[str, list[int]] = {}
    for place, value in reversed(list(enumerate(own))):
        free.setdefault(repr(value), []).append(place)
    return [places.pop() if (places := free.get(repr(value))) else None for value in stored]


def with_stored_grid(first: State, header: dict[str, Any], arrays: dict[str, np.ndarray], factory: Any) -> State:
    """Returns `first` as the call with the stored grid made it, if its runs have those values.

    The other values of a grid decide its dtype, and the branches of an optimiser that cannot be traced for all at once.
    """
    settings = first.settings
    own = {} if settings.cell is None else settings.cell.as_dict()
    stored: dict[str, Any] = {name: arrays[f"grid/{name}"] for name in header.get("grid", ())}
    if not own or list(own) != list(stored) or not all(np.array_equal(own[name], stored[name]) for name in own):
        return first
    settings = settings._replace(cell=Cell(names=tuple(stored), values=tuple(stored.values())))
    if isinstance(settings.method, Optax) and factory is not None:
        axes = {name: AsGiven(header.get("given")).restored(name, values) for name, values in stored.items()}
        x = jax.tree.map(lambda leaf: leaf[(0,) * first.steps.ndim], first.x)
        method = Untraced(factory, stored, values_of(axes)).for_blocks(settings.partition, x)
        settings = settings._replace(method=method.for_runs(first.steps.shape))
    return first._replace(settings=settings)


def take_runs(tree: Any, rows: np.ndarray) -> Any:
    """Returns these rows of a tree whose runs have as many axes as `rows` has."""
    return jax.tree.map(lambda leaf: leaf.reshape(_runs(leaf, rows), *leaf.shape[rows.ndim :])[rows, ...], tree)


def put_runs(tree: Any, rows: np.ndarray, stored: Any) -> Any:
    """Returns a copy of `tree`, with the `stored` runs in these rows."""

    def put(leaf: np.ndarray, part: np.ndarray) -> np.ndarray:
        whole = leaf.reshape(_runs(leaf, rows), *leaf.shape[rows.ndim :]).copy()
        whole[rows] = part
        return whole.reshape(leaf.shape)

    return jax.tree.map(put, tree, stored)


def _runs(leaf: np.ndarray, rows: np.ndarray) -> int:
    return int(np.prod(leaf.shape[: rows.ndim]))


def cohorts_after(arrays: dict[str, np.ndarray], rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Returns a number for each run. Runs that were added later have another, so that they are stepped apart."""
    status = arrays["run/status"]
    cut_short = (status < 0) | np.isin(status, (Status.TIME_LIMIT, Status.INTERRUPTED))
    stored = arrays.get("run/cohort", 0) * np.full(status.shape, cut_short.any(), np.int32)
    return put_runs(np.full(shape, stored.max() + 1, np.int32), rows, stored)

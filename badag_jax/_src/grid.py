"""The `grid` of a sweep: a method for each combination of its hyperparameters."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.jax_tools.flags import users_flags
from badag_jax._src.methods.alternating.method import Alternating
from badag_jax._src.methods.base import Method
from badag_jax._src.methods.optimiser.cases import values_of
from badag_jax._src.methods.optimiser.method import Optax, Untraced
from badag_jax._src.methods.optimiser.on_block import is_optimiser
from badag_jax._src.problems.metric import RESERVED
from badag_jax._src.state import Cell, Settings
from badag_jax._src.utils.errors import noting


class Variation(NamedTuple):
    """What differs between the cells. Its arrays have the grid's axes first."""

    cell: Cell
    method_fields: dict[str, Any]

    def applied_to(self, settings: Settings) -> Settings:
        return settings._replace(cell=self.cell, method=settings.method._replace(**self.method_fields))


class Grid:
    def __init__(self, factory: Any, grid: Any) -> None:
        if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
            raise TypeError(f"`grid` must be a dict from names of hyperparameters to lists of numbers, not {grid!r}.")
        if not grid:
            raise ValueError("`grid` is empty. Name a hyperparameter, or leave it out.")
        self.axes = {name: _as_axis(values, name) for name, values in grid.items()}
        self._factory = _as_factory(factory, list(grid))
        self.shape = tuple(map(len, self.axes.values()))
        self.size = math.prod(self.shape)
        self._first = self._numbers((0,) * len(self.shape))

    @property
    def first_cell(self) -> Cell:
        return Cell(names=tuple(self.axes), values=tuple(axis[0] for axis in self.axes.values()))

    def first_method(self) -> Method:
        """An optax optimiser is traced once, with the hyperparameters as its inputs."""
        method = self._call(self._first)
        return (
            Untraced(self._factory, self.first_cell.as_dict(), values_of(self.axes)) if is_optimiser(method) else method
        )

    def variation(self, first: Method, configured: Callable[[Method], Method]) -> Variation:
        """`configured` makes a method ready for the call, as `first` has been."""
        xp: Any = jnp if any(map(inputs.is_traced, self.axes.values())) else np
        cell = Cell(names=tuple(self.axes), values=tuple(xp.meshgrid(*self.axes.values(), indexing="ij")))
        if isinstance(first, Optax):
            return Variation(cell, {"hyperparameters": cell.as_dict()})
        cells = []
        for index in np.ndindex(self.shape):
            numbers = self._numbers(index)
            method = self._call(numbers)
            if is_optimiser(method) or _form(method := configured(method)) != _form(first):
                raise ValueError(
                    f"All the cells of a `grid` share one compiled loop, but {numbers} gives another method, or other "
                    f"shapes, than {self._first}. Make a call for each."
                )
            cells.append({name: field for name, field in vars(method).items() if name not in method._static})
        return Variation(cell, jax.tree.map(self._stacked, *cells))

    def _stacked(self, *leaves: Any) -> Any:
        xp: Any = jnp if any(map(inputs.is_traced, leaves)) else np
        return xp.stack(leaves).reshape(self.shape + np.shape(leaves[0]))

    def _numbers(self, index: tuple[int, ...]) -> dict[str, Any]:
        numbers = {name: axis[i] for (name, axis), i in zip(self.axes.items(), index, strict=True)}
        return {name: number if inputs.is_traced(number) else number.item() for name, number in numbers.items()}

    def _call(self, numbers: dict[str, Any]) -> Any:
        with users_flags(), noting(f"`method` was called with {numbers}, from `grid`."):
            method = self._factory(**numbers)
        if not (isinstance(method, Method) or is_optimiser(method)):
            raise TypeError(f"`method` must return a method or an optax optimiser for the `grid`, not {method!r}.")
        return method._replace(in_grid=True) if isinstance(method, Alternating) else method


def _as_axis(given: Any, name: str) -> Any:
    where = f"grid[{name!r}]"
    if name in RESERVED:
        raise ValueError(f"`grid` has the name {name!r}, which the table of runs already uses. Choose another.")
    values = inputs.as_numbers(given, where)
    texts = isinstance(given, list | tuple) and any(entry is None or isinstance(entry, str | bool) for entry in given)
    if texts or values.ndim != 1 or values.dtype == bool or jnp.iscomplexobj(values):
        raise TypeError(f"`{where}` must be a list of real numbers, not {given!r}.")
    if values.size == 0:
        raise ValueError(f"`{where}` is empty.")
    if inputs.is_traced(values):
        return values
    values = np.asarray(values)
    if np.isnan(values).any():
        raise ValueError(f"`{where}` contains NaN.")
    fits_int32 = values.dtype.kind in "iu" and np.all(np.abs(values) < 2**31)
    return values.astype(np.int32 if fits_int32 else np.float64)


def _as_factory(factory: Any, names: list[str]) -> Callable[..., Any]:
    if not callable(factory):
        raise TypeError(
            "With a `grid`, `method` must be a function that takes its names, such as `optax.adam` or `bj.BAdag` "
            f"without parentheses, not {type(factory).__name__}."
        )
    try:
        inspect.signature(factory).bind(**dict.fromkeys(names))
    except TypeError as error:
        takes = ", ".join(inspect.signature(factory).parameters)
        raise TypeError(f"`grid` has the names {names}, but `method` takes ({takes}): {error}.") from error
    return factory


def _form(method: Method) -> Any:
    leaves, treedef = jax.tree.flatten(method)
    return treedef, list(map(np.shape, leaves))

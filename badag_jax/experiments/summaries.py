"""A table of the means over the seeds."""

import html
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from badag_jax._src.runs import repeats_of
from badag_jax._src.solution import Solution
from badag_jax.experiments.intervals import mean_and_interval

_COUNTS = ("runs", "converged", "died")


def by_name(solutions: Any) -> dict[str, Solution]:
    """The `solutions` argument of `summary` and `plot_convergence`."""
    named = dict(solutions) if isinstance(solutions, Mapping) else {"": solutions}
    wrong = [type(solution).__name__ for solution in named.values() if not isinstance(solution, Solution)]
    if wrong or not named:
        raise TypeError(f"`solutions` must be a solution or a dict of them by name, not {(wrong or ['empty'])[0]}.")
    return {str(name): solution for name, solution in named.items()}


class Summary(dict[str, np.ndarray]):
    """Columns that print as a table."""

    def __repr__(self) -> str:
        columns = [[title, *cells] for title, cells in self._shown().items()]
        widths = [max(map(len, column)) for column in columns]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns, strict=True))

    def _repr_html_(self) -> str:
        shown = self._shown()
        head = "".join(f"<th>{html.escape(title)}</th>" for title in shown)
        rows = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in zip(*shown.values(), strict=True))
        return f"<table><tr>{head}</tr>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _shown(self) -> dict[str, list[str]]:
        """Each mean has its interval beside it. A column that says nothing is left out."""
        shown = {}
        for name, column in self.items():
            if f"{name}_high" in self:
                shown[name] = list(map(_with_error, column, self[f"{name}_high"]))
            elif not (name.endswith(("_low", "_high")) and name.rpartition("_")[0] in self):
                shown[name] = [cell if isinstance(cell, str) else _number(cell, "g") for cell in column.tolist()]
        nothing = dict.fromkeys(("noise", "converged", "died"), {"0"})
        return {name: cells for name, cells in shown.items() if set(cells) - nothing.get(name, {""})}


def _number(number: float, form: str) -> str:
    return "" if np.isnan(number) else format(number, form)


def _with_error(mean: float, high: float) -> str:
    form = ",.0f" if 1000 <= abs(mean) < 1e9 else ".4g"
    if not high > mean:
        return _number(mean, form)
    return f"{mean:{form}} ± {high - mean:{',.0f' if 10 <= high - mean < 1e9 else '.2g'}}"


def summary(solutions: Solution | Mapping[str, Solution]) -> dict[str, np.ndarray]:
    """Gives the mean over the seeds and its 95% interval, with a row for each name, cell of a grid and noise level.

    The interval is Student's, and is NaN for a single seed. As in `Solution.table`, a run that has died makes the
    value of its row infinite and the metrics NaN, so that the survivors cannot flatter a setting.

    Args:
        solutions: A run or a sweep, or a dict of several by name.

    Returns:
        A dict of NumPy columns, which prints as a table and which `pandas.DataFrame` takes as it is. They are `name`,
            one for each name of a grid, `noise`, and the numbers of `runs`, of those that `converged` and of those that
            `died`. Then come `steps`, any `kept_step`, `seconds`, `value` and each metric, as in `Solution.table`. The
            ends of an interval are in columns such as `value_low` and `value_high`. What a row does not have is NaN.
            A noise or a count that is 0 in every row is not printed.

    Raises:
        TypeError: If `solutions` holds anything else.
        ValueError: If a metric or a hyperparameter has the name of another column.

    Examples:
        >>> import badag_jax as bj
        >>> from badag_jax import experiments as ex
        >>> runs = bj.sweep(lambda x: (x**2).sum(), [3.0, 4.0], seeds=5, max_steps=2)
        >>> table = ex.summary({"bAdag": runs})
        >>> print(table["name"], table["runs"], table["value"].round())
        ['bAdag'] [5] [13.]
    """
    rows = [row for name, solution in by_name(solutions).items() for row in _rows(name, solution)]
    settings = dict.fromkeys(name for own, _ in rows for name in own)
    results = dict.fromkeys(name for _, own in rows for name in own)
    if twice := settings.keys() & results.keys():
        raise ValueError(f"`solutions` use the name {min(twice)!r} for two columns. Rename that hyperparameter.")
    merged = [first | second for first, second in rows]
    return Summary({name: np.array([row.get(name, np.nan) for row in merged]) for name in settings | results})


def _rows(name: str, solution: Solution) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """What sets each row apart, and what was found there."""
    table = solution.table()
    settings = solution.state.settings
    quantities = [name for name in list(table)[list(table).index("steps") :] if name != "optimality"]
    taken = {"name", *_COUNTS, *(f"{quantity}_{end}" for quantity in quantities for end in ("low", "high"))}
    if twice := taken.intersection([*quantities, *settings.grid_names]):
        raise ValueError(f"`solutions` use the name {min(twice)!r} for two columns. Rename that metric.")
    for rows, noise, label in repeats_of(settings):
        # An axis from `vmap` has no column of its own.
        other_axis = label if not settings.grid_names or label.startswith("run") else ""
        cell = {each: table[each][rows[0]] for each in settings.grid_names}
        status = table["status"][rows]
        counts = len(rows), np.sum(status == "CONVERGED"), np.sum(status == "NOT_FINITE")
        found = {"noise": noise} | dict(zip(_COUNTS, counts, strict=True))
        for quantity in quantities:
            names = quantity, f"{quantity}_low", f"{quantity}_high"
            found |= zip(names, mean_and_interval(table[quantity][rows]), strict=True)
        yield {"name": ", ".join(filter(None, (name, other_axis)))} | cell, found

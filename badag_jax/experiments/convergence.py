"""The plot of runs against their work."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from badag_jax._src.runs import repeats_of
from badag_jax._src.solution import Solution
from badag_jax._src.status import Status
from badag_jax._src.utils.extras import need
from badag_jax.experiments.figures import COLOURS, STYLES, add_legend, as_text, finish, named, named_lines, new_panels
from badag_jax.experiments.intervals import mean_and_interval
from badag_jax.experiments.summaries import by_name

_WORK = {
    "steps": "step",
    "epochs": "epoch",
    "full_gradients": "passes over the variables",
    "seconds": "seconds per run",
}
_BANDS = ("range", "ci")
_DIVERGED = 1e4
"""A run that has grown by this factor leaves the plot, since it would flatten all the others."""


class _Curve(NamedTuple):
    """Runs that differ only in their seed, with a row for each."""

    name: str
    label: str
    noise: np.float32
    work: np.ndarray
    values: np.ndarray
    broken: np.ndarray


def plot_convergence(
    solutions: Solution | Mapping[str, Solution],
    *,
    quantity: str | None = None,
    against: str = "steps",
    band: str = "range",
    ax: Any = None,
) -> Any:
    """Plots runs against their work: a panel for each noise level, a colour and a style of line for each name.

    A run that has ended keeps its last value, and a cross marks where one became non-finite. The axis is logarithmic
    for a quantity that falls by a factor of ten or more, and linear for one such as an accuracy. A metric's first
    entry may lie outside it. The cells of a grid differ in shade.

    Args:
        solutions: A run or a sweep that was made with `history`, or a dict of several by name.
        quantity: `"optimality"`, `"value"`, or the name of a metric. By default it is the first that was recorded.
        against: `"steps"`, `"epochs"` of `Minibatches`, `"seconds"` as in `Solution.table`, or `"full_gradients"`. The
            last counts passes over the variables: a step on one of k blocks is 1/k, or 1 if the rule needs the full
            gradient. That is no measure of cost for an oracle or a network.
        band: With `"range"`, a line is the median over the seeds and its band their range. With `"ci"`, they are the
            mean and its 95% interval.
        ax: The Matplotlib axes to draw on, or a list with one for each noise level. By default there is a new figure.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: If a solution has no history of that quantity or no times or epochs, or
            if the axes are too few or too many.

    Examples:
        >>> import badag_jax as bj
        >>> from badag_jax import experiments as ex
        >>> sol = bj.solve(lambda x: ((x - 2) ** 2).sum(), [0.0, 0.0, 0.0], history=True)
        >>> ex.plot_convergence({"BAdag": sol}).axes[0].get_yscale()
        'log'
    """
    for argument, value, allowed in (("against", against, tuple(_WORK)), ("band", band, _BANDS)):
        if value not in allowed:
            raise ValueError(f"`{argument}` must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    given = by_name(solutions)
    if any(solution.history is None for solution in given.values()):
        raise ValueError("`solutions` must have a history: run them with `history=True`.")
    if quantity is None:
        quantity = "optimality" if all("optimality" in _recorded(each) for each in given.values()) else "value"
    curves = [curve for name, solution in given.items() for curve in _curves(name, solution, quantity, against)]
    levels = sorted({curve.noise for curve in curves})
    titles = [f"noise δ = {level:g}" if any(levels) else "" for level in levels]
    if ax is None:
        figure, panels = new_panels(titles, sharey=True)
    elif len(panels := np.ravel(ax)) != len(levels):
        raise ValueError(f"`ax` must have axes for each of the {len(levels)} noise levels, not {len(panels)}.")
    colours = _colours(curves)
    groups = list(given) if len(given) > 1 else list(colours)
    for curve in curves:
        style = STYLES[groups.index(curve.name if len(given) > 1 else curve.label) % len(STYLES)]
        _draw(panels[levels.index(curve.noise)], curve, colours[curve.label], style, band)
    for axes in panels:
        _scale(axes, curves, quantity, band)
        if quantity not in ("optimality", "value"):
            _leave_out_the_start(axes, curves, band)
    if ax is None:
        return finish(figure, panels, _WORK[against], quantity)
    for axes, title in zip(panels, titles, strict=True):
        axes.set(xlabel=_WORK[against], ylabel=as_text(quantity), title=axes.get_title() or title)
    if lines := named_lines(panels):
        add_legend(panels[-1], lines)
    return panels[0].figure


def _recorded(solution: Solution) -> dict[str, np.ndarray]:
    """An oracle has no value. Without a tolerance, `Minibatches` have no optimality before their end."""
    assert solution.history is not None
    own = {"optimality": solution.history.optimality, "value": solution.history.value}
    own = {name: column for name, column in own.items() if not np.isnan(column).all()}
    if solution.state.training is not None and not np.any(solution.state.settings.tolerances.any):
        own.pop("optimality", None)
    return {name: np.asarray(column, float) for name, column in (own | (solution.metrics or {})).items()}


def _curves(name: str, solution: Solution, quantity: str, against: str) -> Iterator[_Curve]:
    assert solution.history is not None
    settings = solution.state.settings
    which = f"`solutions[{name!r}]`" if name else "`solutions`"
    if quantity not in (recorded := _recorded(solution)):
        raise ValueError(
            f"{which} has no recorded {quantity}: `quantity` must be one of {', '.join(map(repr, recorded))}."
        )
    work = np.asarray(solution.history.step).reshape(np.size(solution.status), -1)
    if against == "full_gradients" and not settings.rule.greedy:
        work = work / settings.partition.count
    if against == "epochs":
        if not np.all(epoch := solution._notes_of_each_run().epoch.reshape(-1, 1)):
            raise ValueError(
                f"{which} has no epochs. Only a solution of `Minibatches` has them, and loses them under `jax.jit`, "
                "`jax.vmap` and `jax.tree.map`."
            )
        work = work / epoch
    if against == "seconds":
        work = work * solution._notes_of_each_run().step_seconds.reshape(-1, 1)
        if np.isnan(work).any():
            raise ValueError(
                f"{which} has no times. A solution loses them under `jax.jit`, `jax.vmap` and `jax.tree.map`, and "
                "needs a few steps to have any."
            )
    values = recorded[quantity].reshape(work.shape)
    broken = np.ravel(solution.status) == Status.NOT_FINITE
    repeats = repeats_of(settings)
    # With one line in each panel the name is enough, and it keeps its colour even if each level has its own rate.
    alone = len(repeats) == len({these.noise for these in repeats})
    for rows, noise, label in repeats:
        label = name if alone else ", ".join(filter(None, (name, label)))
        yield _Curve(name, label, np.float32(noise), work[rows], values[rows], broken[rows])


def _colours(curves: list[_Curve]) -> dict[str, Any]:
    """By label. The cells of a single solution have all the colours to themselves."""
    matplotlib = need("matplotlib", "experiments")
    several = len({curve.name for curve in curves}) > 1
    groups: dict[str, dict[str, None]] = {}
    for curve in curves:
        groups.setdefault(curve.name if several else curve.label, {})[curve.label] = None
    hues: Any = COLOURS
    if len(groups) > len(COLOURS):
        hues = matplotlib.colormaps["turbo"](np.linspace(0.03, 0.97, len(groups)))
    colours = {}
    for labels, hue in zip(groups.values(), hues, strict=False):
        pure = np.array(matplotlib.colors.to_rgb(hue))
        # From towards white to towards black.
        for label, shift in zip(labels, np.linspace(0.55, -0.45, len(labels)) * (len(labels) > 1), strict=True):
            colours[label] = tuple(pure + shift * (1 - pure if shift > 0 else pure))
    return colours


def _held(curve: _Curve) -> tuple[np.ndarray, np.ndarray]:
    """All the places where some run has an entry, and each run's last value there."""
    grid = np.unique(curve.work[curve.work >= 0])
    runs = [(work[work >= 0], value[work >= 0]) for work, value in zip(curve.work, curve.values, strict=True)]
    held = np.array([value[np.maximum(np.searchsorted(work, grid, side="right") - 1, 0)] for work, value in runs])
    # Matplotlib's log axis overflows near the largest float.
    return grid, np.minimum(held, 1e100)


def _line_and_band(curve: _Curve, band: str) -> tuple[np.ndarray, ...]:
    grid, held = _held(curve)
    spread = np.median(held, axis=0), held.min(axis=0), held.max(axis=0)
    return grid, *(mean_and_interval(held) if band == "ci" else spread)


def _leave_out_the_start(axes: Any, curves: list[_Curve], band: str) -> None:
    """An untrained model's metric is left off the axis if it would take more than half of that."""
    scale = axes.yaxis.get_transform()
    later = np.concatenate([np.ravel(np.array(_line_and_band(curve, band)[1:])[:, 1:]) for curve in curves])
    later = scale.transform(later[np.isfinite(later) & ((later > 0) | (axes.get_yscale() == "linear"))])
    bottom, top = scale.transform(np.array(axes.get_ylim()))
    if later.size and 0 < (span := np.ptp(later)) < (top - bottom) / 2:
        axes.set_ylim(scale.inverted().transform(np.array([later.min() - span / 10, later.max() + span / 10])))


def _draw(axes: Any, curve: _Curve, colour: Any, style: Any, band: str) -> None:
    grid, line, low, high = _line_and_band(curve, band)
    axes.fill_between(grid, low, high, color=colour, alpha=0.2, linewidth=0)
    axes.plot(grid, line, color=colour, linestyle=style, **named(curve.label) if curve.label else {})
    for work in curve.work[curve.broken]:
        axes.plot(work.max(), 0.97, "x", color=colour, transform=axes.get_xaxis_transform())


def _scale(axes: Any, curves: list[_Curve], quantity: str, band: str) -> None:
    finite = np.concatenate([curve.values[np.isfinite(curve.values)] for curve in curves])
    starts = np.concatenate([curve.values[np.isfinite(curve.values[:, 0]), 0] for curve in curves])
    if not starts.size:
        return
    ends = np.concatenate([_held(curve)[1][~curve.broken, -1] for curve in curves])
    start = np.abs(starts).max()
    typical = np.median(starts)
    # An accuracy can collapse in a few runs.
    falls = np.any(ends <= typical / 10) and np.sum(ends < typical) >= np.sum(ends > typical)
    explodes = finite.max() > max(100 * start, 100)
    if quantity == "optimality" or (finite.min() >= 0 and (falls or explodes)):
        axes.set_yscale("log")
        if finite.max() > _DIVERGED * start > 0:
            axes.set_ylim(finite[finite > 0].min() / 3, _DIVERGED * start)
        elif band == "ci" and finite.max() > 0:
            # An interval can reach down to zero.
            axes.set_ylim(bottom=max(axes.get_ylim()[0], finite[finite > 0].min() / 3))
    elif explodes and (reach := start + np.abs(finite.min())) > 0:
        axes.set_ylim(finite.min() - reach / 20, starts.max() + reach)

"""Plots of convergence, performance profiles and images. Each returns a Matplotlib figure."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from badag_jax._src.runs import repeats_of
from badag_jax._src.solution import Solution
from badag_jax._src.status import Status
from badag_jax._src.utils.extras import need
from badag_jax.experiments.profiles import performance_profile

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which readers with colour blindness can tell apart."""


def _panels(
    titles: list[str], columns: int = 4, size: tuple[float, float] = (3.2, 3.0), legend: int = 1, **sharing: Any
) -> Any:
    """There is room below for a `legend` with that many entries."""
    pyplot = need("matplotlib.pyplot", "experiments")
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figsize = (max(size[0] * columns, 4.8), size[1] * rows + 0.2 + 0.2 * math.ceil(legend / 3))
    figure, grid = pyplot.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained", **sharing)
    for axes, title in zip(grid.flat, titles, strict=False):
        axes.set_title(title)
    for axes in grid.flat[len(titles) :]:
        axes.remove()
    return figure, grid.flat[: len(titles)]


def _finish(figure: Any, panels: Any, x: str, y: str, names: int) -> Any:
    for axes in panels:
        axes.set_xlabel(x)
        axes.grid(alpha=0.25)
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel(y)
    handles = {line.get_label(): line for axes in panels for line in axes.lines if line.get_label()[:1] not in "_"}
    if handles:
        # A letter is about a twelfth of an inch wide, and the line before a label takes eight.
        columns = max(1, min(names, 4, int(12 * figure.get_figwidth() / (8 + max(map(len, handles))))))
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def plot_convergence(
    solutions: Solution | Mapping[str, Solution], *, quantity: str = "optimality", against: str = "steps"
) -> Any:
    """Plots runs against their work, with a panel for each noise level and a line for each cell of a grid.

    A line shows the median over the seeds, and a band their range. A run that has converged keeps its last value, and a
    cross marks where a run became non-finite.

    Args:
        solutions: A run or a sweep that was made with `history`, or a dict of several by name.
        quantity: `"optimality"`, `"value"`, or the name of a recorded metric.
        against: `"steps"` or `"full_gradients"`. In the second, a step on one of k blocks counts as 1/k, or as 1 if
            the rule needs the full gradient. That is what a step costs if the problem has cheap block gradients.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: If a solution has no history of that quantity.

    Examples:
        >>> import badag_jax as bj
        >>> from badag_jax import experiments as ex
        >>> sol = bj.solve(lambda x: ((x - 2) ** 2).sum(), [0.0, 0.0, 0.0], history=True)
        >>> ex.plot_convergence({"BAdag": sol}).axes[0].get_yscale()
        'log'
    """
    if against not in ("steps", "full_gradients"):
        raise ValueError(f"`against` must be 'steps' or 'full_gradients', not {against!r}.")
    named = {"": solutions} if isinstance(solutions, Solution) else dict(solutions)
    if not named or any(solution.history is None for solution in named.values()):
        raise ValueError("`solutions` must have a history: run them with `history=True`.")
    curves = [curve for name, solution in named.items() for curve in _curves(name, solution, quantity, against)]
    levels = sorted({curve.noise for curve in curves})
    labels = list(dict.fromkeys(curve.label for curve in curves))
    figure, panels = _panels([f"noise δ = {level:g}" for level in levels], sharey=True, legend=len(labels))
    colours: Any = _COLOURS
    if len(labels) > len(_COLOURS):
        colours = need("matplotlib", "experiments").colormaps["turbo"](np.linspace(0.03, 0.97, len(labels)))
    for curve in curves:
        _band(panels[levels.index(curve.noise)], curve, colours[labels.index(curve.label)])
    finite = np.concatenate([curve.values[np.isfinite(curve.values)] for curve in curves])
    start = np.nanmax(np.concatenate([curve.values[:, 0] for curve in curves]))
    if finite.min() > 0 or quantity == "optimality":
        panels[0].set_yscale("log")
        # A run that diverges would flatten all the others.
        if finite.max() > 1e4 * start > 0:
            panels[0].set_ylim(finite.min() / 3 if finite.min() > 0 else None, 1e4 * start)
    return _finish(figure, panels, "step" if against == "steps" else "work, in full gradients", quantity, len(labels))


class _Curve(NamedTuple):
    """Runs that differ only in their seed, with a row for each."""

    label: str
    noise: np.float32
    work: np.ndarray
    values: np.ndarray
    broken: np.ndarray


def _curves(name: str, solution: Solution, quantity: str, against: str) -> Iterator[_Curve]:
    assert solution.history is not None
    settings = solution.state.settings
    recorded = {"optimality": solution.history.optimality, "value": solution.history.value} | (solution.metrics or {})
    if quantity not in recorded:
        raise ValueError(f"`quantity` must be one of {', '.join(map(repr, recorded))}, not {quantity!r}.")
    work = np.asarray(solution.history.step).reshape(np.size(solution.status), -1)
    if against == "full_gradients" and not settings.rule.greedy:
        work = work / settings.partition.count
    values = np.asarray(recorded[quantity], float).reshape(work.shape)
    if np.isnan(values).all():
        raise ValueError(f"`solutions` have no recorded {quantity}. A GradientOracle has only optimality and metrics.")
    broken = np.ravel(solution.status) == Status.NOT_FINITE
    repeats = repeats_of(settings)
    # With one line in each panel the name is enough, and it keeps its colour even if each level has its own rate.
    alone = len(repeats) == len({these.noise for these in repeats})
    for rows, noise, label in repeats:
        label = name if alone else ", ".join(filter(None, (name, label)))
        yield _Curve(label, np.float32(noise), work[rows], values[rows], broken[rows])


def _band(axes: Any, curve: _Curve, colour: Any) -> None:
    grid = np.unique(curve.work[curve.work >= 0])
    runs = [(work[work >= 0], value[work >= 0]) for work, value in zip(curve.work, curve.values, strict=True)]
    held = np.array([value[np.maximum(np.searchsorted(work, grid, side="right") - 1, 0)] for work, value in runs])
    # Matplotlib's log axis overflows near the largest float.
    held = np.minimum(held, 1e100)
    axes.fill_between(grid, held.min(axis=0), held.max(axis=0), color=colour, alpha=0.2, linewidth=0)
    axes.plot(grid, np.median(held, axis=0), color=colour, label=curve.label or "_")
    for index in np.flatnonzero(curve.broken):
        axes.plot(runs[index][0][-1], 0.97, "x", color=colour, transform=axes.get_xaxis_transform())


def plot_profiles(panels: Mapping[str, Mapping[str, Any]]) -> Any:
    """Plots performance profiles.

    Args:
        panels: For the title of each panel, the `costs` that `performance_profile` takes.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: If `performance_profile` refuses the costs.

    Examples:
        >>> from badag_jax import experiments as ex
        >>> figure = ex.plot_profiles({"no noise": {"a": [1, 4], "b": [2, 2]}})
        >>> [line.get_label() for line in figure.axes[0].lines]
        ['a', 'b']
    """
    figure, grid = _panels(list(panels), columns=2, size=(4.4, 3.0), sharey=True)
    names = list(dict.fromkeys(name for costs in panels.values() for name in costs))
    for axes, costs in zip(grid, panels.values(), strict=True):
        tau, shares = performance_profile(costs)
        for name, share in shares.items():
            number = names.index(name)
            style = {"color": _COLOURS[number % len(_COLOURS)], "linestyle": "-" if number < 3 else "--"}
            axes.step(np.append(tau, 1.5 * tau[-1]), np.append(share, share[-1]), where="post", label=name, **style)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlim=(1, 1.5 * tau[-1]), ylim=(-0.02, 1.02))
    return _finish(figure, grid, "τ, cost relative to the best solver", "share solved, ρ(τ)", len(names))


def plot_images(panels: Mapping[str, Any], *, columns: int = 8) -> Any:
    """Plots grids of grey images. The first panel sets the scale for all, and NaN is red.

    Args:
        panels: For the title of each panel, an array of shape (images, height, width).
        columns: The number of images in a row of a grid.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: If an array does not have three axes.

    Examples:
        >>> from badag_jax import experiments as ex
        >>> images = [[[0.0, 1.0], [1.0, 0.0]]]
        >>> len(ex.plot_images({"clean": images, "restored": images}, columns=1).axes)
        2
    """
    stacks = [np.asarray(images, float) for images in panels.values()]
    if not stacks or any(stack.ndim != 3 for stack in stacks):
        raise ValueError("`panels` must map titles to arrays of shape (images, height, width).")
    tallest = max(math.ceil(len(s) / columns) * s.shape[1] / (columns * s.shape[2]) for s in stacks)
    figure, grid = _panels(list(panels), size=(3.0, 3.0 * tallest))
    figure.get_layout_engine().set(wspace=0.06)
    # The first panel sets the scale, so that a few wild pixels in a reconstruction do not dim everything.
    black = np.nanmin(stacks[0])
    white = np.nanmax(stacks[0])
    greys = need("matplotlib", "experiments").colormaps["gray"].with_extremes(bad="#B03030")
    for axes, stack in zip(grid, stacks, strict=True):
        framed = np.pad(stack, ((0, -len(stack) % columns), (0, 1), (0, 1)), constant_values=white)
        _, height, width = framed.shape
        sheet = framed.reshape(-1, columns, height, width).swapaxes(1, 2).reshape(-1, columns * width)
        axes.imshow(sheet[:-1, :-1], cmap=greys, vmin=black, vmax=white, interpolation="nearest")
        axes.set_axis_off()
    return figure

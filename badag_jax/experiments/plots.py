"""Plots of performance profiles and images. Each returns a Matplotlib figure."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from badag_jax._src.utils.extras import need
from badag_jax.experiments.figures import COLOURS, STYLES, finish, named, new_panels
from badag_jax.experiments.profiles import performance_profile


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
    figure, grid = new_panels(list(panels), columns=2, size=(4.4, 3.0), sharey=True)
    names = list(dict.fromkeys(name for costs in panels.values() for name in costs))
    for axes, costs in zip(grid, panels.values(), strict=True):
        tau, shares = performance_profile(costs)
        for name, share in shares.items():
            number = names.index(name)
            style = {"color": COLOURS[number % len(COLOURS)], "linestyle": STYLES[number % len(STYLES)]}
            axes.step(np.append(tau, 1.5 * tau[-1]), np.append(share, share[-1]), where="post", **named(name), **style)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlim=(1, 1.5 * tau[-1]), ylim=(-0.02, 1.02))
    return finish(figure, grid, "τ, cost relative to the best solver", "share solved, ρ(τ)")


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
    figure, grid = new_panels(list(panels), size=(3.0, 3.0 * tallest))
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

"""What the plots share: colours, panels and the legend."""

import math
from typing import Any

from badag_jax._src.utils.extras import need

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which readers with colour blindness can tell apart."""
STYLES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 3)))
"""These tell the lines apart in grey too."""


def new_panels(titles: list[str], columns: int = 4, size: tuple[float, float] = (3.2, 3.0), **sharing: Any) -> Any:
    pyplot = need("matplotlib.pyplot", "experiments")
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figsize = (max(size[0] * columns, 4.8), size[1] * rows + 0.2)
    figure, grid = pyplot.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained", **sharing)
    for axes, title in zip(grid.flat, titles, strict=False):
        axes.set_title(as_text(title))
    for axes in grid.flat[len(titles) :]:
        axes.remove()
    return figure, grid.flat[: len(titles)]


def finish(figure: Any, panels: Any, x: str, y: str) -> Any:
    """Labels the axes, and puts one legend below them."""
    for axes in panels:
        axes.set_xlabel(x)
        axes.grid(alpha=0.25)
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel(as_text(y))
    if lines := named_lines(panels):
        columns = _legend_columns(list(lines), figure.get_figwidth())
        figure.set_figheight(figure.get_figheight() + 0.22 * math.ceil(len(lines) / columns))
        _legend(figure, lines, loc="outside lower center", ncols=columns)
    return figure


def as_text(name: Any) -> str:
    """Matplotlib reads what stands between two dollar signs as a formula, and fails if it is none."""
    try:
        if need("matplotlib.cbook", "experiments").is_math_text(str(name)):
            need("matplotlib.mathtext", "experiments").MathTextParser("path").parse(str(name))
    except ValueError:
        return str(name).replace("$", r"\$")
    return str(name)


def named(name: Any) -> dict[str, Any]:
    """The properties of a line that is in the legend, even if its name begins with an underscore."""
    return {"label": name, "gid": f"line {name}"}


def named_lines(panels: Any) -> dict[str, Any]:
    lines = {line.get_label(): line for axes in panels for line in axes.lines}
    return {name: line for name, line in lines.items() if name[:1] not in "_" or line.get_gid() == named(name)["gid"]}


def _legend(owner: Any, lines: dict[str, Any], **options: Any) -> Any:
    legend = owner.legend(lines.values(), ["name"] * len(lines), frameon=False, **options)
    for text, name in zip(legend.get_texts(), lines, strict=True):
        text.set_text(as_text(name))
    return legend


def _legend_columns(labels: list[str], inches: float) -> int:
    # A letter is about a twelfth of an inch wide, and the line before a label takes eight.
    return max(1, min(len(labels), 4, int(12 * inches / (8 + max(map(len, labels))))))


def add_legend(axes: Any, lines: dict[str, Any]) -> None:
    """To the user's own axes: inside them if a place is free, and otherwise below."""
    legend = _legend(axes, lines, loc="best")
    axes.figure.draw_without_rendering()
    box = legend.get_window_extent()
    paths = [line.get_transform().transform_path(line.get_path()) for line in axes.lines]
    bands = [band.get_transform().transform_path(path) for band in axes.collections for path in band.get_paths()]
    covers = any(path.intersects_bbox(box, filled=False) for path in paths) or any(
        b.intersects_bbox(box) for b in bands
    )
    if covers or not all(axes.bbox.contains(*corner) for corner in box.corners()):
        columns = _legend_columns(list(lines), axes.bbox.width / axes.figure.dpi)
        # The padding, in sizes of the font, leaves room for the ticks and the label of the axis.
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.5}
        _legend(axes, lines, ncols=columns, **place)

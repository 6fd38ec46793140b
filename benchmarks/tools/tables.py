"""Results as tables."""

import csv
import itertools
import math
import pathlib
from collections.abc import Iterable, Sequence
from typing import Any

Row = dict[str, Any]


def matching(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def write_csv(path: pathlib.Path, rows: Sequence[Row]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)


def report(folder: pathlib.Path, name: str, rows: Sequence[Row]) -> None:
    """Print `rows` as a table, and keep them as `name.md` and `name.csv`."""
    print(f"\n{name}\n\n{markdown(rows)}", flush=True)
    (folder / f"{name}.md").write_text(markdown(rows), encoding="utf-8")
    write_csv(folder / f"{name}.csv", rows)


def markdown(rows: Sequence[Row]) -> str:
    """A label in the first column is not repeated."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([cell(row.get(column, "")) for column in columns] for row in rows)]
    for line, (above, row) in zip(lines[3:], itertools.pairwise(rows), strict=True):
        if isinstance(label := row.get(columns[0]), str) and label == above.get(columns[0]):
            line[0] = ""
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def cell(value: Any) -> str:
    """Infinity stands for a goal that was not reached, and NaN for a figure that does not exist."""
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else str(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else "never"
    if value and not 1e-3 <= abs(value) < 1e7:
        return f"{value:.1e}"
    return f"{value:,.0f}" if abs(value) >= 99.5 else f"{value:.3g}"

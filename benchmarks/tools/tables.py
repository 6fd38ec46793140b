"""Results as tables."""

import csv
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
    """Print `rows` as a Markdown table, and keep them as `name.md` and `name.csv`."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(column, "")) for column in columns] for row in rows)]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(f"\n{name}\n\n{table}", flush=True)
    (folder / f"{name}.md").write_text(table, encoding="utf-8")
    write_csv(folder / f"{name}.csv", rows)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)

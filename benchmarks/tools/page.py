"""Writes a benchmark's table into the manual, with the machine and the versions that it was measured on."""

import argparse
import importlib.metadata
import os
import pathlib
import platform
import re
import shutil
from collections.abc import Iterable, Sequence
from typing import Any

import jax

import badag_jax
from benchmarks.tools.tables import Row, markdown, report

PAGE = pathlib.Path(__file__).parents[2] / "docs" / "performance.md"
PAPER = PAGE.with_name("paper.md")


def publish(
    chosen: argparse.Namespace,
    name: str,
    rows: Iterable[Row],
    peers: Sequence[str] = (),
    page: pathlib.Path | None = None,
) -> None:
    """Report a table, and put it in its place on the page. Any but a full run only checks that it has one.

    `peers` are the packages that the table compares with.
    """
    page = page or PAGE
    rows = list(rows)
    report(chosen.out, name, rows)
    table = f"{markdown(rows)}\n<sub>`benchmarks.{chosen.script}` on {machine()}, with {versions(peers)}</sub>"
    text = with_table(page.read_text(encoding="utf-8"), f"{chosen.script}.{name}", table)
    if is_full(chosen):
        partial = page.with_name(f".{page.name}.partial")
        partial.write_text(text, encoding="utf-8")
        os.replace(partial, page)


def publish_figure(chosen: argparse.Namespace, name: str, figure: Any, dpi: int) -> None:
    figure.savefig(chosen.out / name, dpi=dpi)
    if is_full(chosen):
        shutil.copy(chosen.out / name, PAGE.with_name("figures"))


def is_full(chosen: argparse.Namespace) -> bool:
    return not (chosen.quick or getattr(chosen, "budget", None))


def with_table(text: str, name: str, table: str) -> str:
    opening, closing = f"<!-- table {name} -->\n", "<!-- end of table -->"
    before, _, rest = text.partition(opening)
    old, closed, after = rest.partition(closing)
    if not closed or "<!-- table" in old:
        raise ValueError(f"The page has no place for this table. Add the lines {opening.strip()} and {closing}.")
    return f"{before}{opening}\n{table}\n{closing}{after}"


def machine() -> str:
    if jax.default_backend() != "cpu":
        return str(jax.devices()[0].device_kind)
    details = pathlib.Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", details.read_text()) if details.exists() else None
    return f"{os.cpu_count()} cores of {named[1] if named else platform.processor() or platform.machine()}"


def versions(peers: Sequence[str]) -> str:
    others = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", *peers))
    return ", ".join([f"badag_jax {badag_jax.__version__}", *others])

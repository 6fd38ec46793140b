"""Every table of `performance.md` and `paper.md` comes from a benchmark, which changes nothing else on the page."""

import argparse
import re
import shutil

import jax
import numpy as np
import pytest
import scipy

import badag_jax as bj
from benchmarks.tools import cases, page
from benchmarks.tools.tables import markdown
from tests.helpers import ROOT

pytestmark = pytest.mark.everyday
TABLE = re.compile(r"<!-- table (\w+)\.(\w+) -->\n(.*?)<!-- end of table -->", re.S)
OTHER = "<!-- table demo.second -->\n| kept |\n<!-- end of table -->\n"
TEXT = f"Before.\n<!-- table demo.first -->\n| stale |\n<!-- end of table -->\nBetween.\n{OTHER}"


@pytest.fixture
def manual(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "PAGE", tmp_path / "performance.md")
    page.PAGE.write_text(TEXT)
    return page.PAGE


def publish(manual, name, quick=False):
    rows = [{"solver": "a", "ms": 1234.5, "error": 0.000123}, {"solver": "b", "ms": np.inf, "error": np.nan}]
    page.publish(argparse.Namespace(script="demo", out=manual.parent, quick=quick), name, iter(rows), ["scipy"])


def test_a_table_replaces_its_predecessor_and_names_the_versions(manual):
    publish(manual, "first")
    text = manual.read_text()
    assert "| solver | ms | error |\n| --- | --- | --- |\n| a | 1,234 | 1.2e-04 |\n| b | never |  |\n" in text
    assert f"badag_jax {bj.__version__}, jax {jax.__version__}, scipy {scipy.__version__}" in text
    assert "stale" not in text
    assert TABLE.sub("", text) == TABLE.sub("", TEXT) and text.endswith(OTHER)
    publish(manual, "first")
    assert manual.read_text() == text


def test_a_quick_run_leaves_the_page_alone(manual):
    publish(manual, "first", quick=True)
    assert manual.read_text() == TEXT


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("lost", ["<!-- table demo.first -->\n", "<!-- end of table -->\n"])
def test_a_table_without_a_place_is_refused_and_nothing_is_lost(manual, lost, quick):
    manual.write_text(damaged := TEXT.replace(lost, "", 1))
    with pytest.raises(ValueError, match=r"no place for this table.*demo\.first"):
        publish(manual, "first", quick)
    assert manual.read_text() == damaged and "1234.5" in (manual.parent / "first.csv").read_text()


def test_every_benchmark_has_its_tables_on_the_page_and_no_table_is_written_by_hand():
    text = page.PAGE.read_text(encoding="utf-8") + page.PAPER.read_text(encoding="utf-8")
    tables = TABLE.findall(text)
    scripts = [path for path in (ROOT / "benchmarks").glob("*.py") if "publish(" in path.read_text(encoding="utf-8")]
    assert {script for script, _, _ in tables} == {path.stem for path in scripts}
    assert [name for script, name, table in tables if f"<sub>`benchmarks.{script}` on " not in table] == []
    assert "| ---" not in TABLE.sub("", text)


def test_a_kept_case_is_run_again_once_the_library_has_changed(tmp_path, monkeypatch):
    library = shutil.copytree(ROOT / "badag_jax", tmp_path / "library")
    monkeypatch.setattr(bj, "__file__", str(library / "__init__.py"))

    def collected(answer):
        return cases.collect(tmp_path, [("case",)], lambda _: [answer])

    assert collected("first") == collected("second") == ["first"]
    with open(library / "_src/core.py", "a") as file:
        file.write("CHANGED = True\n")
    assert collected("third") == ["third"]


def test_a_label_is_not_repeated_but_a_number_is():
    rows = [{"data": label, "ms": 1} for label in ("a", "a", "b", 30, 30)]
    assert [line.split("|")[1].strip() for line in markdown(rows).splitlines()[2:]] == ["a", "", "b", "30", "30"]

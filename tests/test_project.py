"""The README, the manual, the notebooks, the scripts and the package work as they are published."""

import ast
import inspect
import os
import pathlib
import re
import shutil
import subprocess
import sys

import nbclient
import nbformat
import pytest

import badag_jax as bj
from badag_jax import estimators, experiments, penalties, theory
from tests.helpers import ROOT, code_of, import_nnx, output_of, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The code for upgrades needs old files, and `test_released_trees.py` runs it on them.
EXAMPLES = [page for page in PAGES if code_of(page) and page.name != "upgrading.md"]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.everyday
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs_and_its_assertions_hold(page, tmp_path, monkeypatch, without_x64):
    monkeypatch.chdir(tmp_path)
    assert "assert " in code_of(page) and "_src" not in code_of(page)
    exec(compile(code_of(page), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [NOTEBOOKS[0], *(pytest.param(path, marks=pytest.mark.slowest) for path in NOTEBOOKS[1:])],
    ids=lambda path: path.name,
)
def test_a_notebook_runs_offline_and_is_stored_with_its_plots(path, tmp_path, monkeypatch):
    def plots(notebook):
        return sum(
            "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
        )

    if "optax" in path.name:
        import_nnx()
    monkeypatch.delenv("BADAG_DATA_DIR", raising=False)
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("BADAG_CACHE_DIR", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    stored = plots(notebook)
    for cell in notebook.cells:
        cell.source = cell.source.replace("DOWNLOAD = True", "DOWNLOAD = False")
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert plots(notebook) == stored > 0 and path.stat().st_size < 250_000


def first_cell_alone(path, folder, source=""):
    """Runs it where nothing is installed but a JAX of version 1.2.3, with a pip that only prints its arguments."""
    (folder / "pip.py").write_text("import sys; print(*sys.argv[1:])")
    (folder / "jax.py").write_text("__version__, devices = '1.2.3', list")
    (folder / "jax-1.2.3.dist-info").mkdir()
    (folder / "jax-1.2.3.dist-info/METADATA").write_text("Name: jax\nVersion: 1.2.3\n")
    for package in ("flax", "numpyro"):
        (folder / f"{package}.py").write_text("raise ImportError('too old for this JAX')")
    first = next(cell.source for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code")
    shadowed = folder / "later on the path/jax-0.0.1.dist-info"
    shadowed.mkdir(parents=True)
    (shadowed / "METADATA").write_text("Name: jax\nVersion: 0.0.1\n")
    first = "import sys; sys.path.append('later on the path')\n" + first.replace('SOURCE = ""', f"SOURCE = {source!r}")
    return subprocess.run([sys.executable, "-SE", "-c", first], cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_installs_an_uploaded_clone_and_leaves_jax_alone(path, tmp_path):
    (tmp_path / "badag_jax/badag_jax").mkdir(parents=True)
    (tmp_path / "badag_jax/badag_jax/__init__.py").touch()
    cell = first_cell_alone(path, tmp_path)
    printed = cell.stdout
    assert f"badag_jax[experiments] @ {(tmp_path / 'badag_jax').resolve().as_uri()} jax==1.2.3" in printed
    assert ("--upgrade flax jax==1.2.3" in printed) == ("optax" in path.name)
    # This pip upgrades nothing, as when no release has caught up with JAX.
    explained = re.search("RuntimeError: .*Try an earlier JAX.*too old for this JAX", cell.stderr, re.S)
    assert bool(explained) == ("optax" in path.name or "posterior" in path.name)


@pytest.mark.parametrize(
    ("source", "address"),
    [
        ("git@example.invalid:u/r.git", "git+ssh://git@example.invalid/u/r.git"),
        ("https://example.invalid/u/r", "git+https://example.invalid/u/r"),
        ("https://example.invalid/u/r/main.zip", "https://example.invalid/u/r/main.zip"),
        ("~/clone", (pathlib.Path.home() / "clone").resolve().as_uri()),
    ],
    ids=["ssh", "git", "zip", "home"],
)
def test_a_notebook_hands_pip_the_source_that_was_meant(source, address, tmp_path):
    for path in NOTEBOOKS:
        (folder := tmp_path / path.stem).mkdir()
        assert f"badag_jax[experiments] @ {address} jax==1.2.3" in first_cell_alone(path, folder, source).stdout


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_without_a_clone_names_both_ways(path, tmp_path):
    (tmp_path / "badag_jax").mkdir()
    assert "Upload your clone of badag_jax, or set SOURCE" in first_cell_alone(path, tmp_path).stderr


@pytest.mark.everyday
@pytest.mark.parametrize("module", [bj, penalties, theory, estimators, experiments], ids=lambda module: module.__name__)
def test_every_public_docstring_has_an_example_and_lists_its_arguments(module):
    for name in module.__all__:
        if callable(public := getattr(module, name)):
            text = inspect.getdoc(public)
            assert "Examples:" in text and ">>> " in text and "_src" not in text, name
            # That makes the quick suite touch every public name. These are returned, or only describe a protocol.
            assert name in text.partition("Examples:")[2] or name in ("Solution", "State", "Problem", "Penalty"), name
            if inspect.isfunction(public):
                assert "Returns:" in text or inspect.signature(public).return_annotation is None, name
            if name not in ("Solution", "State", "Status", "Interrupted", "Problem", "Penalty", "DatasetNotFound"):
                listed = re.findall(r"^    \**(\w+):", text.partition("Args:")[2].partition("\n\n")[0], re.M)
                assert listed == list(inspect.signature(public).parameters), name


@pytest.mark.slow
def test_the_demo(tmp_path):
    output = output_of(python("-m", "benchmarks.demo", "--out", tmp_path))
    rows = re.findall(r"^\| (bAdag|line search|) \| ([\d.]+) \| (\d) of 3", output, re.M)
    assert rows[:3] == [("bAdag", "0", "3"), ("", "0.2", "3"), ("", "0.4", "3")]
    assert rows[3] == ("line search", "0", "3") and rows[5:] == [("", "0.4", "0")]
    accuracies = re.findall(r"^(?:bAdag|Adam) .* (0\.\d+) ± \S+$", output, re.M)
    assert len(accuracies) == 2 and min(map(float, accuracies)) > 0.9
    assert all((tmp_path / f"demo/{name}.png").stat().st_size > 10_000 for name in ("noise", "network"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "picture"), [("least_squares", "profiles"), ("logistic", "objectives"), ("nmf", "faces")]
)
@pytest.mark.slowest
def test_an_experiments_quick_mode_picks_up_where_it_stopped(name, picture, tmp_path):
    def run():
        output_of(python("-m", f"benchmarks.{name}", "--quick", "--out", tmp_path, env=environment))
        return {path: path.stat().st_mtime_ns for path in (folder / "cases").glob("*/*.json")}

    # The second run loads what the first compiled.
    programs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "programs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    folder, environment = tmp_path / f"{name}-quick", {"BADAG_DATA_DIR": ""} | programs
    first = run()
    (lost := min(first)).unlink()
    second = run()
    assert [case for case in first if first[case] != second[case]] == [lost]
    assert (folder / f"{picture}.png").exists() and len((folder / "runs.csv").read_text().splitlines()) > 20


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_package_works_outside_the_checkout(source, tmp_path):
    def run(*command):
        subprocess.run(list(map(str, command)), check=True, cwd=copy, capture_output=True)

    copy, site, pip = tmp_path / "copy", tmp_path / "site", (sys.executable, "-m", "pip")
    shutil.copytree(ROOT / "badag_jax", copy / "badag_jax", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--no-index", ".")
        (what,) = copy.glob("*.whl")
    else:
        run("git", "init")
        run("git", "add", ".")
        run(
            "git",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.invalid",
            "commit",
            "--no-gpg-sign",
            "-m",
            "test",
        )
        what = f"git+{copy.as_uri()}"
    run(*pip, "install", "--no-deps", "--no-build-isolation", "--no-index", "--target", site, what)
    script = "import badag_jax as bj, badag_jax.estimators; print(bj.__file__, bj.solve(lambda x: x[0] ** 2, [3]))"
    output = output_of(python("-c", script, cwd=tmp_path, env={"PYTHONPATH": str(site)}))
    assert f"{site}{os.sep}badag_jax" in output and "CONVERGED" in output and (site / "badag_jax/py.typed").exists()


@pytest.mark.everyday
def test_each_subject_imports_only_from_those_below_it():
    source, manual = ROOT / "badag_jax/_src", (ROOT / "docs/development.md").read_text(encoding="utf-8")
    subjects = re.findall(r"`(\w+)(?:/|\.py)`", "".join(re.findall(r"^\d\. [\w ]+: (`.*)", manual, re.M)))
    files = [path for path in source.rglob("*.py") if path != source / "__init__.py"]
    subject_of = {path: path.relative_to(source).parts[0].removesuffix(".py") for path in files}
    assert sorted(subjects) == sorted(set(subject_of.values()))
    for path, subject in subject_of.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.ImportFrom)]
        names = [f"{node.module}.{alias.name}" for node in nodes for alias in node.names]
        imported = {name.split(".")[2] for name in names if name.startswith("badag_jax._src.")}
        assert imported <= set(subjects[subjects.index(subject) :]), path

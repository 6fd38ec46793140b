"""What each release stored through pickle, Flax, Orbax and Equinox opens in today's templates, and goes on alike."""

import pickle
import shutil

import equinox
import flax.serialization
import jax
import numpy as np
import orbax.checkpoint
import pytest

import badag_jax as bj
from badag_jax._src.problems.sparse.matrix import SparseMatrix
from tests import stored
from tests.helpers import ROOT, assert_close, code_of, output_of, python

pytestmark = pytest.mark.usefixtures("without_x64")
RELEASES = sorted(folder.name for folder in stored.FIXTURES.glob("[0-9]*.*.*"))


def read(release, kind, library, template):
    path = stored.FIXTURES / release / f"{kind}.{library}"
    if library == "pickle":
        return pickle.loads(path.read_bytes())
    if library == "msgpack":
        return flax.serialization.from_bytes(template, path.read_bytes())
    if library == "eqx":
        return equinox.tree_deserialise_leaves(path, template)
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(path, template)


def later(release, kind):
    return read(release, "later", "pickle", None)[kind]


def same_everywhere(release, kind, libraries, template):
    """The pickled tree, once the other libraries have given the same numbers."""
    pickled = read(release, kind, "pickle", None)
    for library in libraries:
        assert_close(read(release, kind, library, template), pickled, 0)
    return pickled


@pytest.mark.parametrize("release", RELEASES)
def test_optimiser_states(release):
    optimisers = stored.optimisers(**{"static_args": "steps_per_block"} if release == "0.1.0" else {})
    template = {name: (stored.start(), tx.init(stored.start())) for name, tx in optimisers.items()}
    runs = same_everywhere(release, "optax", ["msgpack", "orbax", "eqx"], template)
    for name, tx in optimisers.items():
        assert_close(stored.train_on(tx, *runs[name], stored.AFTER)[0], later(release, "optax")[name], 1e-5)


@pytest.mark.parametrize("release", RELEASES)
def test_states(release):
    states = same_everywhere(release, "states", ["orbax", "eqx"] * (release > "0.1.0"), stored.own_states(release))
    for name, state in states.items():
        assert_close(stored.step_on(state, stored.AFTER).x, later(release, "states")[name], 1e-5)


@pytest.mark.parametrize("library", ["orbax", "eqx"])
def test_the_manuals_upgrade_of_a_state_from_the_first_release(library):
    manual, templates = {}, stored.own_states("0.1.0")
    exec(code_of(ROOT / "docs/upgrading.md"), manual)
    old = {}
    for name, template in templates.items():
        manual["upgrade"](template, lambda tree, name=name: old.setdefault(name, tree))
    found, pickled = read("0.1.0", "states", library, old), read("0.1.0", "states", "pickle", None)
    for name, template in templates.items():
        state = manual["upgrade"](template, lambda _, name=name: found[name])
        assert jax.tree.structure(state) == jax.tree.structure(template)
        assert_close(state, pickled[name], 0)


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in RELEASES for name in stored.methods(r)])
def test_checkpoints_and_pickled_solutions(release, name, tmp_path):
    path, expected = shutil.copy(stored.FIXTURES / release / f"{name}.npz", tmp_path), later(release, "solutions")[name]
    solution = read(release, "solutions", "pickle", None)[name]
    assert "MAX_STEPS after 7 steps" in repr(solution)
    assert_close(bj.load(path).x, solution.x, 1e-6)
    for state in (solution.state, bj.load(path)):
        assert_close(bj.resume(stored.loss, state, max_steps=stored.AFTER, history=True).x, expected, 1e-5)
    continued = stored.solve(stored.methods(release)[name], stored.BEFORE + stored.AFTER, checkpoint=path)
    assert_close(continued.x, expected, 1e-5)


def describe(tree):
    """All that a template must share with a file: each node's place, and each leaf's shape and dtype."""
    leaves = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is None)
    return [(jax.tree_util.keystr(path), np.shape(leaf), getattr(leaf, "dtype", None)) for path, leaf in leaves]


@pytest.mark.parametrize("release", RELEASES[1:])
def test_no_stored_tree_has_changed_its_structure(release):
    """If this fails, users' Orbax and Equinox files no longer open. Those libraries know no migrations."""
    solutions = {name: stored.solve(options, stored.BEFORE) for name, options in stored.methods(release).items()}
    optimisers = {name: (stored.start(), tx.init(stored.start())) for name, tx in stored.optimisers().items()}
    for kind, today in {"solutions": solutions, "states": stored.own_states(release), "optax": optimisers}.items():
        assert describe(today) == describe(same_everywhere(release, kind, ["eqx"], today))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("release", RELEASES)
def test_pickled_estimators(release):
    found = read(release, "estimators", "pickle", None)
    X, classifier, nmf = found["X"], found["classifier"], found["nmf"]
    assert_close(classifier.predict_proba(X), found["proba"], 1e-6)
    assert_close(nmf.inverse_transform(nmf.transform(X)), nmf.inverse_transform(found["W"]), 1e-3)
    assert_close(classifier.fit(X, found["y"]).predict_proba(X), found["proba"], 1e-2)


@pytest.mark.slow
def test_an_old_pickle_opens_before_the_library_is_imported():
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['auto'])"
    assert "7 steps" in output_of(python("-c", script, stored.FIXTURES / "0.2.0/solutions.pickle"))


@pytest.mark.parametrize(
    ("place", "expected"),
    [
        ("drivers.solution\nStatus", bj.Status),
        ("status\nStatus", bj.Status),
        ("penalties.groups\nGroupL1", bj.penalties.GroupL1),
        ("parts.penalties.groups\nSimplex", bj.penalties.Simplex),
        ("calls.solve\nsolve", bj.solve),
        ("problems.sparse\nSparseMatrix", SparseMatrix),
    ],
)
def test_classes_that_no_fixture_holds_are_found_where_they_were(place, expected):
    assert pickle.loads(f"cbadag_jax._src.{place}\n.".encode()) is expected

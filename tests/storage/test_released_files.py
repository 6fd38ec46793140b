"""What release 0.1.0 stored still opens. Its commit wrote the files in `fixtures/`: never regenerate them."""

import pickle
import shutil

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint
import pytest

import badag_jax as bj
from tests.helpers import ROOT, assert_close
from tests.optax.common import train

FIXTURES = ROOT / "tests/fixtures"
A, B = np.array([[2.0, 1], [1, 3], [0, 1]]), np.array([1.0, 2, 3])


def fun(x, A, power, scale):
    return scale * jnp.sum((A @ x - B) ** power)


class Fit:
    def __init__(self):
        self.A, self.power, self.name = A, 2, "fit"

    def value(self, x):
        return fun(x, self.A, self.power, 0.5)

    def gradient(self, x):
        return jax.grad(self.value)(x)


def test_a_functions_checkpoint_is_continued(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-function-v1.npz", tmp_path)
    options = {"args": (A, 2, 0.5), "noise": 0.25, "history": True, "check_every": 5, "max_steps": 30}
    assert bj.load(path).steps == 13
    continued, whole = bj.solve(fun, [1.0, 1.0], checkpoint=path, **options), bj.solve(fun, [1.0, 1.0], **options)
    assert_close((continued.x, continued.history), (whole.x, whole.history), 1e-6)


def test_a_converged_checkpoint_gains_its_value(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-converged-v1.npz", tmp_path)
    sol = bj.solve(Fit(), [1.0, 1.0], checkpoint=path)
    assert (sol.status, sol.steps) == (bj.Status.CONVERGED, 60)
    assert_close(sol.value, np.linalg.lstsq(A, B)[1] / 2)


def test_a_pickled_solution():
    runs, problem = pickle.loads((FIXTURES / "solution-v1.pickle").read_bytes()), bj.LeastSquares(A, B)
    assert "2 MAX_STEPS" in repr(runs) and np.isnan(runs.value).all()
    whole = bj.sweep(problem, [1, 1], seeds=2, noise=[0, 0.25], rule="uniform", bounds=(0, 4), max_steps=30)
    assert_close(bj.resume(problem, runs.state, max_steps=17).x, whole.x, 1e-6)
    # The first optimality was not stored, so `rtol` counts from here.
    assert (bj.resume(problem, runs.state, rtol=1e-3).optimality <= 1e-3 * runs.optimality).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickled_estimators(without_x64):
    stored = pickle.loads((FIXTURES / "estimators-v1.pickle").read_bytes())
    X, classifier, nmf = stored["X"], stored["classifier"], stored["nmf"]
    assert_close(classifier.predict_proba(X), stored["proba"], 1e-6)
    assert_close(nmf.inverse_transform(nmf.transform(X)), nmf.inverse_transform(stored["W"]), 1e-3)
    assert repr(nmf).startswith("RobustNMF(") and classifier.fit(X, stored["y"]).score(X, stored["y"]) > 0.6


@pytest.mark.parametrize("library", ["flax", "orbax"])
def test_optimiser_states(library):
    params = {"a": jnp.array([3.0, -2.0]), "b": jnp.array([[0.5, 2.0]]), "c": jnp.array(4.0)}
    optimisers = {
        "cyclic": bj.badag(0.5, weight_decay=0.1),
        "shuffled": bj.badag(0.5, rule="shuffled", key=3, bounds=(-3, 5)),
        "auto": bj.auto_badag(momentum=0.5, blocks=2),
    }
    template = {name: {"params": params, "state": tx.init(params), "later": params} for name, tx in optimisers.items()}
    if library == "flax":
        stored = flax.serialization.from_bytes(template, (FIXTURES / "optax-v1.msgpack").read_bytes())
    else:
        with orbax.checkpoint.StandardCheckpointer() as checkpointer:
            stored = checkpointer.restore(FIXTURES / "optax-v1.orbax", template)
    for name, tx in optimisers.items():
        run = stored[name]
        (later, _), _ = train(tx, run["params"], lambda p: jax.tree.map(lambda a: a - 1, p), 9, run["state"])
        assert_close(later, run["later"])

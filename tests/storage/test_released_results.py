"""The solutions and checkpoints that the releases from 0.6.0 on stored open whole, and go on alike."""

import pickle
import shutil

import numpy as np
import pytest

import badag_jax as bj
from tests.helpers import assert_close
from tests.stored import AFTER, BEFORE, FIXTURES, loss
from tests.stored_code import run
from tests.stored_results import calls, finished_calls

pytestmark = pytest.mark.usefixtures("without_x64")


@pytest.fixture(params=sorted(FIXTURES.glob("*/results")), ids=lambda folder: folder.parent.name)
def folder(request):
    return request.param


@pytest.fixture
def expected(folder, name):
    return pickle.loads((folder / "expected.pickle").read_bytes())[name]


@pytest.mark.parametrize("name", calls() | finished_calls())
def test_a_solution_is_read_without_its_code(name, folder, expected):
    sol = bj.load(folder / f"{name} solution.npz")
    found = {"x": sol.x, "history": sol.history and tuple(sol.history), "metrics": sol.metrics}
    np.testing.assert_equal(
        found | {"model_state": sol.model_state}, {part: expected[part] for part in [*found, "model_state"]}
    )
    np.testing.assert_equal({column: sol.table()[column] for column in expected["table"]}, expected["table"])
    assert expected["table"]["status"][0] in repr(sol)


@pytest.mark.parametrize("name", calls())
def test_a_checkpoint_and_a_solution_are_continued(name, folder, expected, tmp_path):
    call = calls()[name]
    repeated = run(call, BEFORE + AFTER, checkpoint=shutil.copy(folder / f"{name}.npz", tmp_path))
    saved = bj.load(folder / f"{name} solution.npz", like=run(call, 0))
    for sol in (repeated, bj.resume(call["problem"], saved.state, max_steps=AFTER)):
        assert_close((sol.x, sol.model_state), expected["later"], 1e-5)
    assert_close(repeated.history.value[..., :2], expected["history"][2][..., :2], 0)


@pytest.mark.parametrize("name", finished_calls())
def test_a_run_that_had_converged_still_has(name, folder, expected, tmp_path):
    pickled = pickle.loads((folder / "solutions.pickle").read_bytes())[name]
    repeated = run(finished_calls()[name], 10_000, checkpoint=shutil.copy(folder / f"{name}.npz", tmp_path))
    for sol in (pickled, repeated, bj.resume(loss, pickled.state)):
        assert repr(sol).startswith("CONVERGED")
        assert_close(sol.x, expected["x"], 1e-4)

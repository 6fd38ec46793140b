import shutil
import signal
import time

import jax.numpy as jnp
import numpy as np
import pytest

import badag_jax as bj
from tests.helpers import ROOT, X0, A, B, assert_close, assert_identical, output_of, python, squares
from tests.host import killed_worker

CALL = {"problem": bj.LeastSquares(A, B), "x0": X0, "noise": 0.3, "rule": "shuffled", "tol": 0, "history": True}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "new folder" / "run"
    bj.solve(**CALL, max_steps=200, checkpoint=path)
    return path


def test_repeating_a_call_continues_it(path):
    assert bj.load(path).steps == 200
    whole = bj.solve(**CALL, max_steps=430)
    for _ in range(2):
        assert_identical(bj.solve(**CALL, max_steps=430, checkpoint=path), whole)
    assert [entry.name for entry in path.parent.iterdir()] == ["run"]


def test_the_stored_run_is_used_and_not_computed_again(tmp_path):
    call = CALL | {"history": False, "max_steps": 10**9, "checkpoint": tmp_path / "run"}
    steps = [int(bj.solve(**call, time_limit=0).steps) for _ in range(3)]
    assert 0 < steps[0] < steps[1] < steps[2]


def test_resume_has_a_checkpoint_too(path, tmp_path):
    first, again = (
        bj.resume(CALL["problem"], bj.load(path), max_steps=30, checkpoint=tmp_path / "more") for _ in range(2)
    )
    assert first.steps == again.steps == 230


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"problem": bj.LeastSquares(A, B + 1e-12)}, "different `problem` or `args`"),
        ({"x0": X0 + 1}, "different `x0`"),
        ({"noise": 0.2, "key": 1}, "different `key` or `seeds`, `noise`\\."),
        ({"method": bj.BAdag(2)}, "different `method`"),
        ({"rule": "cyclic"}, "different `rule`"),
        ({"blocks": 3}, "different `blocks`"),
        ({"bounds": (-9, 9)}, "different `bounds`"),
        ({"history": False}, "different `history`"),
        ({"max_steps": 100}, "`max_steps` is less"),
    ],
)
def test_another_call_is_refused_and_the_file_kept(path, change, cause):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        bj.solve(**CALL | {"max_steps": 300} | change, checkpoint=path)
    assert path.read_bytes() == before


def test_a_function_is_recognised_by_its_behaviour(tmp_path):
    def run(b):
        return bj.solve(lambda x: squares(x, A, b), jnp.zeros(11), max_steps=20, checkpoint=tmp_path / "run")

    assert_identical(run(B).x, run(B.copy()).x)
    with pytest.raises(ValueError, match="different `problem`"):
        run(1.001 * B)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-300]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_text("my thesis"), "not a badag_jax file"),
        (lambda path: bj.save(path, bj.load(path)), "written by `bj.save`"),
    ],
)
def test_a_spoilt_file_is_refused_and_kept(path, spoil, cause):
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        bj.solve(**CALL, max_steps=300, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.quick
def test_a_version_1_checkpoint_still_continues(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/checkpoint-v1.npz", tmp_path)
    assert (bj.load(path).steps == 13).all()
    problem, options = bj.LeastSquares([[2, 1], [1, 3], [0, 1]], [1, 2, 3]), {"seeds": 2, "noise": [0, 0.25], "tol": 0}
    options |= {"rule": "uniform", "bounds": (0, 4), "history": True, "check_every": 5, "max_steps": 30}
    continued, whole = bj.sweep(problem, [1, 1], checkpoint=path, **options), bj.sweep(problem, [1, 1], **options)
    assert_close((continued.x, continued.history), (whole.x, whole.history), 1e-6)


@pytest.mark.slow
@pytest.mark.slowest
def test_a_sweep_killed_twenty_times_ends_the_same(tmp_path):
    rng, in_a_write, progress = np.random.default_rng(0), 0, []
    for attempt in range(20):
        child = python("-m", "tests.host.killed_worker", tmp_path)
        try:
            for _ in range(rng.integers(2, 5)):
                while (line := child.stdout.readline()) != "writing\n":
                    assert line, "the sweep ended before it was killed"
            time.sleep(rng.uniform(0, 0.05) if attempt % 2 else 0)
        finally:
            child.kill()
            child.communicate()
        assert child.returncode == -signal.SIGKILL
        in_a_write += any(tmp_path.glob(".run.npz.*.partial"))
        progress.append(int(bj.load(tmp_path / "run.npz").steps.sum()))
    output_of(python("-m", "tests.host.killed_worker", tmp_path))
    assert in_a_write >= 3 and progress == sorted(progress) and len(set(progress)) >= 15
    assert_identical(
        killed_worker.sweep(checkpoint=tmp_path / "run.npz", batch_size=3), killed_worker.sweep(batch_size=3)
    )

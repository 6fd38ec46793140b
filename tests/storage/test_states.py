import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import badag_jax as bj
from badag_jax._src.storage import archive
from tests.helpers import ROOT, X0, as_tree, assert_close, assert_identical, bowl


class Layer(NamedTuple):
    weight: np.ndarray
    bias: np.ndarray


@pytest.mark.parametrize(
    "method",
    [bj.BAdag(0.5), bj.AutoBAdag(0.5), bj.Accelerated(), bj.Stochastic(), bj.LineSearch("relative", max_trials=7)],
)
def test_a_sweep_of_every_method_resumes_from_its_file(method, tmp_path):
    options = {"blocks": as_tree(np.arange(11) % 2), "bounds": (None, np.array(5.0))}
    options["rule"] = "cyclic" if method.chooses_blocks else "shuffled"
    state = bj.sweep(bowl, as_tree(X0), method=method, seeds=2, noise=[0, 0.3], max_steps=5, **options).state
    bj.save(tmp_path / "state", state)
    loaded = bj.load(tmp_path / "state")
    assert_identical(loaded, state)
    assert_identical(bj.resume(bowl, loaded, max_steps=9), bj.resume(bowl, state, max_steps=9))


@pytest.mark.quick
def test_trees_and_dtypes(tmp_path, either_precision):
    x = {"b": (jnp.ones(2, jnp.bfloat16), None, [np.ones((0, 2)), 2.0]), "a/b": {3: np.ones(2, np.complex64)}}
    bj.save(str(tmp_path / "state.npz"), bj.init(x))
    assert_identical(bj.load(tmp_path / "state.npz"), bj.init(x))


def test_custom_pytrees_need_like(tmp_path):
    x, path = {"layer": Layer(np.ones(3), np.zeros(2))}, tmp_path / "state"
    bj.save(path, bj.init(x))
    assert_identical(bj.load(path, like=x), bj.init(x))
    with pytest.raises(ValueError, match="holds a Layer. Pass `like=`"):
        bj.load(path)
    with pytest.raises(ValueError, match="`like` has the leaves"):
        bj.load(path, like={"other": x["layer"]})


def test_the_file_opens_in_numpy_without_pickle(tmp_path):
    bj.save(tmp_path / "state", bj.init(X0))
    with np.load(tmp_path / "state", allow_pickle=False) as file:
        arrays = dict(file)
    assert json.loads(arrays["header"].tobytes())["version"] == 6
    np.testing.assert_array_equal(arrays["x/0"], X0)


@pytest.mark.quick
def test_a_version_1_file_opens_whole():
    state = bj.load(ROOT / "tests/fixtures/state-v1.npz")
    options = {"method": bj.AutoBAdag(0.5), "blocks": {"b": 1, "w": [0, 1, 0]}, "rule": "shuffled", "bounds": (-4, 4)}
    fresh = bj.solve(bowl, {"w": [3, -2, 0.5], "b": 2.0}, noise=0.25, key=7, tol=0, max_steps=11, **options).state
    assert jax.tree.structure(state) == jax.tree.structure(fresh)
    assert state.first_optimality < 0
    fresh = fresh._replace(first_optimality=state.first_optimality)
    for stored, expected in zip(jax.tree.leaves(state), jax.tree.leaves(fresh), strict=True):
        np.testing.assert_allclose(stored, expected, rtol=1e-5, atol=1e-7)
    assert_close(bj.resume(bowl, state, max_steps=20).x, bj.resume(bowl, fresh, max_steps=20).x, 1e-5)


def test_newer_and_damaged_files_are_refused(tmp_path):
    path = tmp_path / "state"
    bj.save(path, bj.init(X0))
    header, arrays = archive.read(path)
    archive.write(path, header | {"version": 99}, arrays)
    with pytest.raises(ValueError, match="version 99, which is newer"):
        bj.load(path)
    bj.save(path, bj.init(X0))
    path.write_bytes(path.read_bytes().replace(X0.tobytes(), (X0 + 1).tobytes()))
    with pytest.raises(ValueError, match="damaged"):
        bj.load(path)


def test_float64_is_not_narrowed_silently(without_x64):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        bj.load(ROOT / "tests/fixtures/state-v1.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    bj.save(tmp_path / "state", bj.init(X0))
    monkeypatch.setattr(archive.os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        bj.save(tmp_path / "state", bj.init(X0 + 1))
    assert_close(bj.load(tmp_path / "state").x, X0)
    assert len(list(tmp_path.iterdir())) == 1

"""The file itself: damage, permissions, names and dtypes."""

import os
import stat

import jax.numpy as jnp
import numpy as np
import pytest

import badag_jax as bj
from badag_jax._src.storage import archive
from tests.helpers import assert_identical


def test_a_flipped_bit_is_harmless_or_an_error_that_names_the_file(tmp_path):
    path, arrays = tmp_path / "run", {"large": np.arange(20_000.0).reshape(100, 200), "small": np.arange(3)}
    archive.write(path, {"version": archive.VERSION}, arrays)
    clean = path.read_bytes()
    start = clean.index(b"\x93NUMPY", clean.index(b"large.npy"))
    refused = 0
    for place in [*range(start - 60, start + 128), *range(len(clean) - 220, len(clean))]:
        for bit in range(8):
            path.write_bytes(clean[:place] + bytes([clean[place] ^ 1 << bit]) + clean[place + 1 :])
            try:
                assert_identical(archive.read(path)[1], arrays)
            except ValueError as error:
                refused += str(path) in str(error)
                assert str(path) in str(error)
    assert refused > 128 * 8


def test_saving_keeps_the_mode_and_takes_a_long_name(tmp_path):
    path = tmp_path / ("n" * 250)
    bj.save(path, bj.init([1.0]))
    path.chmod(0o600)
    bj.save(path, bj.init([2.0]))
    assert stat.S_IMODE(path.stat().st_mode) == 0o600 and bj.load(path).x == 2


def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="`path` must be a file's path"):
        bj.save(tmp_path / "pipe", bj.init([1.0]))
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize("dtype", [jnp.float8_e5m2, jnp.float8_e4m3fn, jnp.bfloat16, jnp.int4])
def test_every_dtype_of_a_models_state_comes_back(dtype, tmp_path):
    state = jnp.array([1, 2], dtype)
    problem = bj.Minibatches(lambda w, state, batch, key: (w**2, state), np.zeros(2), 1, model_state=state)
    bj.save(tmp_path / "run", bj.solve(problem, 1.0, max_steps=1))
    loaded = bj.load(tmp_path / "run").model_state
    assert loaded.dtype == dtype and loaded.tolist() == [1, 2]


def test_float8_as_numpy_writes_it(tmp_path):
    header = np.frombuffer(b'{"format": "badag_jax", "version": 5, "raw": {}}', np.uint8)
    np.savez(tmp_path / "run.npz", header=header, leaf=np.array([1.5, -2], jnp.float8_e5m2))
    assert archive.read(tmp_path / "run.npz")[1]["leaf"].tolist() == [1.5, -2]

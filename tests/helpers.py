import contextlib
import os
import pathlib
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

ROOT = pathlib.Path(__file__).parent.parent
RULES = ["cyclic", "uniform", "shuffled", "gauss_southwell"]

_rng = np.random.default_rng(0)
A = _rng.standard_normal((30, 11))
B = _rng.standard_normal(30)
LABELS = np.where(A @ _rng.standard_normal(11) + B > 0, 1.0, -1.0)
X0 = _rng.standard_normal(11)
MINIMISER = np.linalg.lstsq(A, B, rcond=None)[0]


def squares(x, A, b):
    return jnp.sum((A @ flatten(x) - b) ** 2) / 2


def bowl(x):
    return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(x)) / 2


def flatten(tree):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def as_tree(x):
    return {"a": x[:3], "b": x[3:9].reshape(2, 3), "c": x[9:]}


def assert_close(actual, expected, tolerance=1e-9):
    actual, expected = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(a)]) for a in (actual, expected))
    np.testing.assert_allclose(actual + 0.0, expected + 0.0, rtol=tolerance, atol=tolerance, equal_nan=False)


def assert_identical(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(np.asarray(a), np.asarray(b), strict=True)


def pick(runs, *index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], runs)


def among(cases, name):
    """The function that a case starts with, as the `problem` and `args` of a program that all the cases share."""
    functions, index = [case[0] for case in cases.values()], np.array(list(cases).index(name))
    return {"problem": lambda x, index: jax.lax.switch(index, functions, x), "args": (index,)}


def linearised(function):
    """It returns the value, and the Jacobians in the first argument by forward and by reverse mode.

    `jacfwd` and `jacrev` would each compile a run of the solver. Here the two modes share one.
    """

    def on_basis(linear, like, axis):
        if like.ndim == 0:
            return linear(jnp.ones_like(like))
        basis = jnp.eye(like.size, dtype=like.dtype).reshape(-1, *like.shape)
        return jnp.moveaxis(jax.lax.map(linear, basis), 0, axis)

    @jax.jit
    def call(at, *args):
        value, push = jax.linearize(lambda at: function(at, *args), at)
        pull = jax.linear_transpose(push, at)
        return value, on_basis(push, at, -1), on_basis(lambda weights: pull(weights)[0], value, 0)

    return call


COMPILED = []
"""The programs that JAX holds. Tests share them, but thousands would take gigabytes."""
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **details: COMPILED.append(details) if "backend_compile" in event else None
)


@contextlib.contextmanager
def compilations():
    """A list that holds, after the block, an entry for each program compiled in it."""
    before, found = len(COMPILED), []
    yield found
    found += COMPILED[before:]


def import_nnx():
    """Flax NNX imports private names of JAX, so a new JAX can break it until Flax follows. That alone skips a test."""
    try:
        from flax import nnx
    except ImportError as error:
        if not (error.name or "").startswith("jax."):
            raise
        pytest.skip(f"Flax NNX does not import on JAX {jax.__version__}: {error}")
    return nnx


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


def python(*args, **options):
    """Start Python in the top folder."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | options.pop("env", {})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, *map(str, args)], **{"cwd": ROOT, "env": environment} | pipes | options)


def output_of(process, timeout=300):
    try:
        output, _ = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output

"""On an accelerator, every matrix product of a method that needs exact gradients is exact."""

import re

import jax
import jax.numpy as jnp
import optax
import pytest

import badag_jax as bj
from tests.helpers import A, B

pytestmark = pytest.mark.usefixtures("without_x64")


@jax.custom_vjp
def product(x):
    return A @ x


product.defvjp(lambda x: (A @ x, None), lambda _, g: (jnp.matmul(g, A),))
BATCHES = bj.Minibatches(
    lambda x, batch, key: jnp.mean((batch[0] @ x - batch[1]) ** 2), (A.astype("f"), B.astype("f")), 10
)


def precisions(function):
    text = jax.jit(function).trace(jnp.ones(11)).lower(lowering_platforms=("tpu",)).as_text()
    return {"HIGHEST" in line for line in re.findall(r"stablehlo.dot_general.*", text)}


@pytest.mark.parametrize(
    "problem",
    [
        lambda x: jnp.sum((product(x) - B) ** 2),
        lambda x: jnp.sum(jnp.linalg.qr(A + x)[1] ** 3),
        BATCHES,
    ],
    ids=["custom rule", "QR", "minibatches"],
)
def test_the_rules_of_derivatives_and_whole_passes(problem):
    assert precisions(lambda x0: bj.solve(problem, x0, method=bj.LBFGS(), tol=1e-3).x) == {True}


def test_the_derivative_of_a_solution():
    def minimiser(c):
        return bj.solve(lambda x: jnp.sum(jnp.linalg.qr(A + x - c)[1] ** 2), c, tol=1e-3).x.sum()

    assert precisions(jax.grad(minimiser)) == {True}


def test_training_keeps_the_default():
    assert precisions(lambda x0: bj.solve(BATCHES, x0, method=optax.sgd(0.1)).x) == {False}

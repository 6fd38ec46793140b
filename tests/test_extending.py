"""The least that a new method, problem and penalty need. The manual points maintainers here."""

import jax.numpy as jnp
import numpy as np

import badag_jax as bj
from badag_jax._src.methods.base import Memory
from badag_jax._src.methods.block import BlockMethod, Move
from badag_jax._src.penalties.base import Term
from badag_jax._src.problems.linear import LinearProblem, Loss, as_design


class Descent(BlockMethod):
    def __init__(self, rate):
        self.rate = rate

    def init(self, x, count, units=None):
        return Memory(coordinates={}, blocks={})

    def step(self, block, memory):  # The caller projects the result, and masks it to the block.
        if block.penalty is None:
            return Move([x - self.rate * g for x, g in zip(block.x, block.grad, strict=True)], memory)
        return Move(block.penalty.step(block.x, block.grad, [jnp.full_like(x, self.rate) for x in block.x]), memory)


class CoshLoss(Loss):
    def value(self, z):
        return jnp.sum(jnp.cosh(z - self.target))

    def slope(self, z):
        return jnp.sinh(z - self.target)


class CoshFit(LinearProblem):  # It inherits the cache of Ax, dense or sparse.
    def __init__(self, A, b):
        self._matrix, self._loss, self._strength = as_design(A, "A"), CoshLoss(target=jnp.asarray(b)), None


class Shift(Term):
    _separable = True

    def __init__(self, slope):
        self.slope = slope

    def value(self, x):
        return self.slope * jnp.sum(x)

    def prox(self, x, step):  # It must be exact for a step that differs by coordinate.
        return x - step * self.slope


def test_they_work_together():
    sol = bj.solve(CoshFit(np.eye(2), [1.0, 2.0]), np.zeros(2), method=Descent(0.3), penalty=Shift(0.5))
    assert np.allclose(sol.x, np.array([1, 2]) - np.arcsinh(0.5), atol=1e-4)

"""An inverse problem in SciPy alone: a plate's conductivity, from its temperatures under a few heat sources."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

SMOOTHING = 1e-3


class Conductivity:
    """x is the logarithm of the conductivity of each cell of a square grid, whose rim is held at zero."""

    bounds = (-1.0, 0.7)

    def __init__(self, side: int, seed: int = 0) -> None:
        rng, same = np.random.default_rng(seed), sparse.eye_array(side)
        across = sparse.eye_array(side + 1, side) - sparse.eye_array(side + 1, side, k=-1)
        self._difference = sparse.vstack([sparse.kron(across, same), sparse.kron(same, across)]).tocsr()
        touches = abs(self._difference)
        self._edge_mean = sparse.diags_array(1 / touches.sum(axis=1)) @ touches
        self._sources = rng.normal(size=(side**2, 6))
        rows, columns = np.indices((side, side)).reshape(2, -1) / side
        truth = np.sin(5 * rows) * np.cos(4 * columns)
        self._measured = self._solver(truth).solve(self._sources) + rng.normal(0, 0.02, self._sources.shape)
        self.x0 = np.zeros(side**2)

    def _solver(self, x: np.ndarray) -> SuperLU:
        conductance = sparse.diags_array(np.exp(self._edge_mean @ x))
        return splu((self._difference.T @ conductance @ self._difference).tocsc())

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit, and its gradient by one solve of the adjoint."""
        solver, slopes = self._solver(x), self._difference @ x
        temperatures = solver.solve(self._sources)
        misfit = temperatures - self._measured
        flows = np.sum((self._difference @ temperatures) * (self._difference @ solver.solve(misfit, "T")), axis=1)
        gradient = SMOOTHING * self._difference.T @ slopes - self._edge_mean.T @ (np.exp(self._edge_mean @ x) * flows)
        return float(np.sum(misfit**2) + SMOOTHING * slopes @ slopes) / 2, gradient

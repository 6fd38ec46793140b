"""The constants and rate bounds of G. Seraghiti, "bAdag: an adaptive block coordinate gradient method for smooth
nonconvex functions".

They hold for `BAdag` with `learning_rate=1`, no extrapolation, no noise and 0 < ς ≤ 1.
"""

import math
from typing import Any

import numpy as np

from badag_jax._src.basics.inputs import as_count, as_scalar

__all__ = ["rate_bound", "theta", "theta_c"]


def _theta(gap: float, size: int, block_lipschitz: Any, varsigma: float, boxed: bool) -> float:
    gap = as_scalar(gap, "gap")
    curvature = int(as_count(size, "size", least=1)) * as_scalar(
        np.max(block_lipschitz), "block_lipschitz", positive=True
    )
    if as_scalar(varsigma, "varsigma", positive=True) > 1:
        raise ValueError(f"`varsigma` must be at most 1 for the theorems, not {varsigma}.")
    # In a box, the descent lemma has a factor ς on its first sum. That is the whole difference.
    factor = varsigma if boxed else 1
    root = factor * math.sqrt(varsigma)
    return float(2 * (gap + root + curvature * (math.log(2 * curvature / root) - 1)) / factor)


def theta(gap: float, size: int, block_lipschitz: Any, varsigma: float = 1e-4) -> float:
    """Θ = 2Γ₀ + 2√ς + 2NL̄ (log(2NL̄ / √ς) - 1), which bounds √(Σ‖g_block‖²) over a whole run.

    Args:
        gap: Γ₀, f(x₀) minus a lower bound of f.
        size: N, the number of coordinates.
        block_lipschitz: the blocks' Lipschitz constants, or the largest of them, L̄.
        varsigma: ς.
    """
    return _theta(gap, size, block_lipschitz, varsigma, boxed=False)


def theta_c(gap: float, size: int, block_lipschitz: Any, varsigma: float = 1e-4) -> float:
    """Θ_c = 2(Γ₀ + ς^1.5) / ς + (2NL̄ / ς)(log(2NL̄ / ς^1.5) - 1), the counterpart of `theta` in a box."""
    return _theta(gap, size, block_lipschitz, varsigma, boxed=True)


def rate_bound(
    rule: str,
    count: Any,
    *,
    gap: float,
    size: int,
    blocks: int,
    block_lipschitz: Any,
    lipschitz: float | None = None,
    varsigma: float = 1e-4,
    boxed: bool = False,
) -> np.ndarray:
    """The bound on the mean optimality (‖g‖, or ‖v‖ in a box) over the first `count` iterates, starting with x₀.

    =================  ==================================  ==========================================
    rule               without bounds                      `boxed=True`
    =================  ==================================  ==========================================
    "gauss_southwell"  √d Θ / √count                       √d Θ_c / √count
    "uniform"          d Θ / √count, in expectation        d Θ_c / √count, in expectation
    "cyclic"           √(2(1 + dL²/ς²)) Θ / √count         √(2(1 + d(6 + 4L²)/ς²)) Θ_c / √count
    =================  ==================================  ==========================================

    For "cyclic" the iterates are those at the start of each cycle. `count` may be an array, `blocks` is d, and
    `lipschitz` is the constant L of the full gradient, which only "cyclic" needs. See `theta` for the rest.
    """
    count, d = np.asarray(count), int(as_count(blocks, "blocks", least=1))
    if not np.all(count >= 1):
        raise ValueError("`count` must be at least 1.")
    constant = _theta(gap, size, block_lipschitz, varsigma, boxed)
    if rule == "cyclic":
        if lipschitz is None:
            raise ValueError("`lipschitz` is required: the cyclic bound uses the full gradient's Lipschitz constant.")
        square = as_scalar(lipschitz, "lipschitz") ** 2
        factor = math.sqrt(2 * (1 + d * (6 + 4 * square if boxed else square) / varsigma**2))
    elif rule in ("gauss_southwell", "uniform"):
        factor = d if rule == "uniform" else math.sqrt(d)
    else:
        raise ValueError(f"`rule` must be 'cyclic', 'uniform' or 'gauss_southwell' for the theorems, not {rule!r}.")
    return factor * constant / np.sqrt(count)

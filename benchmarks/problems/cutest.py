"""The CUTEst problems of `cutest.txt`.

They come from the package sif2jax, which takes minutes to import. They are therefore exported once, and later runs
read them from the output folder.
"""

import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.export
import numpy as np

NAMES = (pathlib.Path(__file__).parent / "cutest.txt").read_text().split()


class Task(NamedTuple):
    value_and_grad: Callable[[Any], tuple[Any, Any]]
    x0: np.ndarray
    lo: np.ndarray
    hi: np.ndarray

    def value(self, x: Any) -> Any:
        return self.value_and_grad(x)[0]

    def gradient(self, x: Any) -> Any:
        return self.value_and_grad(x)[1]

    @property
    def bounds(self) -> Any:
        return (self.lo, self.hi) if np.isfinite([self.lo, self.hi]).any() else None

    def optimality(self, x: Any, grad: Any, xp: Any = np) -> Any:
        return xp.linalg.norm(xp.clip(-grad, self.lo - x, self.hi - x))

    @property
    def goal(self) -> float:
        """1e-6 of the first optimality, or 1e-4 in float32."""
        first = self.optimality(self.x0, np.asarray(self.gradient(self.x0), float))
        return float((1e-6 if self.x0.dtype == np.float64 else 1e-4) * first)


def load(folder: pathlib.Path, name: str) -> Task:
    """In float32 arithmetic throughout, if x64 is off."""
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    path = folder / "problems" / (f"{name}.npz" if dtype == np.float64 else f"{name}-float32.npz")
    if not path.exists():
        _export(path, name, dtype)
    with np.load(path) as file:
        call = jax.jit(jax.export.deserialize(bytearray(file["code"])).call)
        return Task(call, *(file[array].astype(dtype) for array in ("x0", "lo", "hi")))


def _export(path: pathlib.Path, name: str, dtype: Any) -> None:
    from sif2jax.cutest import get_problem

    # The import may have switched x64 on.
    jax.config.update("jax_enable_x64", dtype == np.float64)
    problem = get_problem(name)
    x0, args = np.asarray(problem.y0, dtype), problem.args
    lo, hi = (np.broadcast_to(side, x0.shape) for side in getattr(problem, "bounds", None) or (-np.inf, np.inf))
    code = jax.export.export(jax.jit(jax.value_and_grad(lambda x: problem.objective(x, args))))(x0).serialize()
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, code=np.frombuffer(code, np.uint8), x0=np.clip(x0, lo, hi), lo=lo, hi=hi)

"""What `method="auto"` stands for."""

from typing import Any

import jax
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.methods.accelerated.method import Accelerated
from badag_jax._src.methods.auto import AutoBAdag
from badag_jax._src.methods.base import Call
from badag_jax._src.methods.lbfgs.method import LBFGS
from badag_jax._src.numerics import coarsest_eps
from badag_jax._src.problems.binding import is_sampled, settings_for
from badag_jax._src.problems.model import BuiltIn
from badag_jax._src.pytrees import PyTree
from badag_jax._src.state import Settings


def chosen_settings(problem: Any, args: Any, x: PyTree, levels: Any, **options: Any) -> Settings:
    """`settings_for`, where the method may be "auto". `levels` are those of the noise."""
    if not (isinstance(options["method"], str) and options["method"] == "auto"):
        return settings_for(problem, x, **options)
    cheap = isinstance(problem, BuiltIn) and problem._cheap_blocks
    penalised, average = bool(jax.tree.leaves(options["penalty"], lambda p: hasattr(p, "prox"))), options["average"]
    call = Call(x, options["blocks"], cheap, penalised, inputs.as_flag(average, "average"))
    open_ended = options["tol"] is None and options["rtol"] is None
    if call.average or is_sampled(problem, args, x):
        # Its test is one draw, which a lucky one would pass.
        recipe = {"method": AutoBAdag(), "blocks": 1, "average": True} | ({"tol": 0} if open_ended else {})
        return settings_for(problem, x, **options | recipe)
    levels = inputs.as_numbers(levels, "noise")
    noisy = inputs.is_traced(levels) or np.any(np.asarray(levels) != 0)
    method = Accelerated() if call.penalty or noisy or cheap or call.several_blocks else LBFGS()
    settings = settings_for(problem, x, **options | {"method": method})
    return settings._replace(tol=np.float64(0), rtol=-_settling_rtol(x)) if open_ended else settings


def _settling_rtol(x: PyTree) -> np.float64:
    """1e-6 in float32 and 1e-9 in float64. x has settled once it moves by less than the root of this."""
    return np.float64(1e-9 if (eps := coarsest_eps(jax.tree.leaves(x))) < 1e-9 else max(1e-6, eps))

"""What `method="auto"` stands for."""

from typing import Any

import jax
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.blocks.rules import find_rule
from badag_jax._src.driver.run import Job
from badag_jax._src.methods.accelerated.method import Accelerated
from badag_jax._src.methods.auto_badag import AutoBAdag
from badag_jax._src.methods.base import Method, Options
from badag_jax._src.methods.lbfgs.method import LBFGS
from badag_jax._src.methods.stochastic.method import Stochastic
from badag_jax._src.problems.binding import settings_for
from badag_jax._src.problems.host_oracle import is_host_oracle
from badag_jax._src.problems.model import BuiltIn
from badag_jax._src.state import Settings, encode_automatic
from badag_jax._src.utils.numerics import finest_eps
from badag_jax._src.utils.pytrees import PyTree

LARGE = 1000
"""Beyond this many variables, a step of `Stochastic` costs more time than it saves, but for a host oracle."""


def chosen_settings(job: Job, problem: Any, x: PyTree, levels: Any, **options: Any) -> Settings:
    """`settings_for`, where the method may be "auto". `levels` are those of the noise."""
    if not (isinstance(options["method"], str) and options["method"] == "auto"):
        return settings_for(problem, x, **options)
    open_ended = options["tol"] is None and options["rtol"] is None

    def settling(method: Method) -> Settings:
        settings = settings_for(problem, x, **options | {"method": method})
        rtol = _settling_rtol(x, is_host_oracle(problem))
        return settings._replace(tol=np.float64(0), rtol=encode_automatic(rtol)) if open_ended else settings

    cheap = isinstance(problem, BuiltIn) and problem._cheap_blocks
    penalised = bool(jax.tree.leaves(options["penalty"], lambda node: hasattr(node, "prox")))
    call = Options(x, options["blocks"], penalised, inputs.as_flag(options["average"], "average"))
    # Only this method takes a rule and has nothing to tune.
    by_rule = find_rule(options["rule"]).per_run
    if not call.average:
        levels = inputs.as_numbers(levels, "noise")
        noisy = inputs.is_traced(levels) or np.any(np.asarray(levels) != 0)
        # Made first, so that a bad argument is refused before a host oracle is called.
        in_blocks = call.penalty or noisy or cheap or call.several_blocks
        exact = settling(AutoBAdag() if by_rule else Accelerated() if in_blocks else LBFGS())
        if not job.is_noisy(x, exact):
            return exact
    large = sum(leaf.size for leaf in jax.tree.leaves(x)) > LARGE and not is_host_oracle(problem)
    if not (call.penalty or large or by_rule):
        return settling(Stochastic())
    # A single noisy gradient can be small by chance, so it is not used to test convergence.
    recipe = {"method": AutoBAdag(), "average": True} | ({} if by_rule else {"blocks": 1})
    recipe |= {"tol": 0} if open_ended else {}
    return settings_for(problem, x, **options | recipe)


def _settling_rtol(x: PyTree, costly_calls: bool) -> np.float64:
    """x has settled once it moves by less than the root of this. With `costly_calls`, two digits are spared."""
    single = finest_eps(jax.tree.leaves(x)) > 1e-9
    return np.float64(1e-6 if single else 1e-7 if costly_calls else 1e-9)

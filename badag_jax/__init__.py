"""bAdag in JAX: block-coordinate AdaGrad that needs no function values, line search or Lipschitz constants."""

from badag_jax import penalties
from badag_jax._src.blocks.own_rule import Rule
from badag_jax._src.core import init, select_block, update
from badag_jax._src.early_stopping import EarlyStopping
from badag_jax._src.files import load, save
from badag_jax._src.methods.accelerated.method import Accelerated
from badag_jax._src.methods.alternating.method import Alternating
from badag_jax._src.methods.auto_badag import AutoBAdag
from badag_jax._src.methods.badag import BAdag
from badag_jax._src.methods.lbfgs.method import LBFGS
from badag_jax._src.methods.line_search import LineSearch
from badag_jax._src.methods.stochastic.method import Stochastic
from badag_jax._src.optax.alias import auto_badag, badag, scale_by_badag
from badag_jax._src.optax.block_grad import block_value_and_grad
from badag_jax._src.optax.blockwise import blockwise
from badag_jax._src.problems.generalized import GeneralizedLinear
from badag_jax._src.problems.least_squares import LeastSquares
from badag_jax._src.problems.logistic import LogisticLSP
from badag_jax._src.problems.minibatches import Minibatches
from badag_jax._src.problems.nmf import HuberNMF
from badag_jax._src.problems.protocol import GradientOracle, Problem
from badag_jax._src.solution import Interrupted, Solution
from badag_jax._src.solve import resume, solve
from badag_jax._src.state import State
from badag_jax._src.status import Status
from badag_jax._src.stopping.outcome import Notes as _Notes
from badag_jax._src.storage import earlier as _earlier
from badag_jax._src.storage import moved as _moved
from badag_jax._src.sweep import sweep

_moved.answer_to_old_names()
_earlier.complete_old_pickles(Solution, _Notes, GradientOracle)

__version__ = "0.7.0"

__all__ = [
    "Accelerated",
    "Alternating",
    "AutoBAdag",
    "BAdag",
    "EarlyStopping",
    "GeneralizedLinear",
    "GradientOracle",
    "HuberNMF",
    "Interrupted",
    "LBFGS",
    "LeastSquares",
    "LineSearch",
    "LogisticLSP",
    "Minibatches",
    "Problem",
    "Rule",
    "Solution",
    "State",
    "Status",
    "Stochastic",
    "auto_badag",
    "badag",
    "block_value_and_grad",
    "blockwise",
    "init",
    "load",
    "penalties",
    "resume",
    "save",
    "scale_by_badag",
    "select_block",
    "solve",
    "sweep",
    "update",
]

"""What `method="auto"` stands for."""

from typing import Any

import jax
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.blocks.own_rule import is_cyclic
from badag_jax._src.core import first_state
from badag_jax._src.driver.call import Call
from badag_jax._src.host.kernel import to_host
from badag_jax._src.loop.base import step_key
from badag_jax._src.methods.accelerated.method import Accelerated
from badag_jax._src.methods.alternating.method import Alternating
from badag_jax._src.methods.auto_badag import AutoBAdag
from badag_jax._src.methods.base import Method, Options
from badag_jax._src.methods.lbfgs.method import LBFGS
from badag_jax._src.methods.stochastic.method import Stochastic
from badag_jax._src.problems.batches import model_state_of, traced_batches
from badag_jax._src.problems.binding import oracle_model, settings_for
from badag_jax._src.problems.host_oracle import HostOracle, is_host_oracle
from badag_jax._src.problems.minibatches import Minibatches
from badag_jax._src.problems.model import BuiltIn
from badag_jax._src.state import Settings
from badag_jax._src.storage import archive
from badag_jax._src.utils.pytrees import Parts, PyTree

LARGE = 1000
"""Beyond this many variables, a step of `Stochastic` costs more time than it saves, but for a host oracle."""

SPARSE_TESTS = 200
"""A test of `Alternating` can cost 20 of its steps, so those that are of little use are this many steps apart."""


def chosen_settings(call: Call, x: PyTree, levels: Any, **options: Any) -> tuple[Settings, Any]:
    """`settings_for`, where the method may be "auto". `levels` are those of the noise.

    If an oracle had to be traced or called for that choice, it is returned too, so that the run need not do so again.
    """
    problem = call.problem
    if options["check_every"] is None and _tests_only_find_nans(call, options):
        options["check_every"] = SPARSE_TESTS
    if not (isinstance(options["method"], str) and options["method"] == "auto"):
        return settings_for(problem, x, call.args, **options), None
    open_ended = options["tol"] is None and options["rtol"] is None

    def with_method(method: Method) -> Settings:
        return settings_for(problem, x, call.args, **options | {"method": method})

    cheap = isinstance(problem, BuiltIn) and problem._cheap_blocks
    penalised = bool(jax.tree.leaves(options["penalty"], lambda node: hasattr(node, "prox")))
    asked = Options(x, options["blocks"], penalised, inputs.as_flag(options["average"], "average"))
    # Only `AutoBAdag` takes a rule and has nothing to tune.
    by_rule = not is_cyclic(options["rule"])
    oracle = None
    if not (asked.average or isinstance(problem, Minibatches)):
        levels = inputs.as_numbers(levels, "noise")
        noisy = inputs.is_traced(levels) or np.any(np.asarray(levels) != 0)
        # Made first, so that a bad argument is refused before a host oracle is called.
        in_blocks = asked.penalty or noisy or cheap or asked.several_blocks
        exact = with_method(AutoBAdag() if by_rule else Accelerated() if in_blocks else LBFGS())
        oracle, is_random = _examine_oracle(call, x, exact)
        if not is_random:
            return exact, oracle
    large = sum(leaf.size for leaf in jax.tree.leaves(x)) > LARGE and not is_host_oracle(problem)
    stateful = model_state_of(problem) is not None
    if not (asked.penalty or large or by_rule or (stateful and traced_batches(problem, call.args, x).reads_statistics)):
        return with_method(Stochastic()), oracle
    # A single noisy gradient can be small by chance, so it is not used to test convergence.
    # And the batch statistics of an average would take a second pass through the model at each step.
    recipe = {"method": AutoBAdag(), "average": asked.average or not stateful} | ({} if by_rule else {"blocks": 1})
    recipe |= {"tol": 0} if open_ended else {}
    return settings_for(problem, x, call.args, **options | recipe), oracle


def _tests_only_find_nans(call: Call, options: dict[str, Any]) -> bool:
    fixed = isinstance(options["tol"], int | float) and options["tol"] == 0 and options["rtol"] is None
    watched = call.history or call.early_stopping or isinstance(call.problem, Minibatches)
    return isinstance(options["method"], Alternating) and fixed and not watched


def _examine_oracle(call: Call, x: PyTree, settings: Settings) -> tuple[Any, bool]:
    """The problem if it is an oracle, and whether its result varies from draw to draw."""
    if not is_host_oracle(call.problem):
        model: Any = oracle_model(call.problem, call.args, x, settings)
        return model, model is not None and model.is_random
    oracle = HostOracle(call.problem, call.args, x)
    if call.checkpoint is not None and (path := archive.as_path(call.checkpoint, "checkpoint")).exists():
        # The call that wrote the file has paid to find out.
        return oracle, archive.read(path)[0].get("method") != type(settings.method).__name__
    return oracle, oracle.is_noisy(*to_host(_first_points(x, settings)))


@jax.jit
def _first_points(x: PyTree, settings: Settings) -> tuple[Parts, Parts, jax.Array]:
    """Where a run starts, a point near that, and the key of its first gradient."""
    nearby = jax.tree.map(lambda leaf: 1.01 * leaf + 1e-3, x)
    first, second = (jax.tree.leaves(first_state(point, settings).x) for point in (x, nearby))
    return first, second, jax.random.key_data(step_key(settings, np.int32(0)))

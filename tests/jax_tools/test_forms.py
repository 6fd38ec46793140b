"""The step for accelerators: what it is lowered to, and that it takes the same steps when run on a CPU."""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import badag_jax as bj
from badag_jax import penalties
from badag_jax._src.driver.traced import run_whole
from badag_jax._src.jax_tools import forms
from tests.helpers import LABELS, X0, A, B, as_tree, assert_close, compilations, squares

HOLES = A * (np.abs(A) > 0.6)
TALL = np.tile(A, (50, 1)), np.tile(LABELS, 50)
WIDE = np.hstack([HOLES, HOLES[::-1], -HOLES[:, :5]])
UNEVEN = np.repeat(np.arange(40), 1 + np.arange(40) % 3)
COORDINATES = BCOO.fromdense(HOLES)


def exponential(z, y):
    return jnp.sum(jnp.exp(z / 9) - y * z / 9)


def times(one, array):
    """JAX may still hold the float64 form of an array that an earlier test used, but not that of a copy."""
    return one * array.copy()


def by_coordinates(scale):
    indices = COORDINATES.indices + (scale == 0).astype(np.int32)
    return BCOO((COORDINATES.data, indices), shape=HOLES.shape)


# Each takes a traced 1, and gives the problem, the start and the options.
CASES = {
    "function": lambda one: (squares, X0, {"args": (times(one, A), B), "rule": "shuffled", "average": True}),
    "function, line search": lambda one: (squares, X0, {"args": (times(one, A), B), "method": bj.LineSearch()}),
    "function, many sizes": lambda one: (
        lambda x: jnp.sum((one * x - np.cos(UNEVEN)) ** 4),
        np.sin(np.arange(len(UNEVEN))),
        {"blocks": UNEVEN, "rule": "gauss_southwell"},
    ),
    "optax": lambda one: (squares, X0, {"args": (times(one, A), B), "method": optax.adam(0.1), "blocks": 4}),
    "gram": lambda one: (
        bj.LeastSquares(times(one, A), B),
        X0,
        {"rule": "gauss_southwell", "penalty": penalties.L1(0.1)},
    ),
    "panels": lambda one: (bj.LogisticLSP(times(one, TALL[0]), TALL[1]), X0, {"blocks": 3, "rule": "uniform"}),
    "leaps": lambda one: (bj.LogisticLSP(times(one, A), LABELS), X0, {"method": bj.Accelerated(), "blocks": 2}),
    "outputs": lambda one: (
        bj.GeneralizedLinear(sparse.csr_array(HOLES), exponential, args=(times(one, A[:, :2] ** 2),)),
        np.zeros((11, 2)),
        {"blocks": 3, "rule": "uniform", "penalty": penalties.GroupL1(0.01)},
    ),
    "nmf": lambda one: (
        bj.HuberNMF(times(one, A * A)),
        (A[:, :2] ** 2, A[:2] ** 2),
        {"method": bj.AutoBAdag(), "rule": "gauss_southwell"},
    ),
    "sparse": lambda one: (bj.LogisticLSP(sparse.csr_array(HOLES), LABELS, intercept=True), jnp.append(X0, one), {}),
    "sparse, one block": lambda one: (bj.LeastSquares(COORDINATES, times(one, B)), X0, {"method": bj.Accelerated()}),
    "sparse, many blocks": lambda one: (
        bj.LeastSquares(sparse.csr_array(WIDE), times(one, B)),
        WIDE[0],
        {"blocks": 20},
    ),
    "lbfgs": lambda one: (squares, X0, {"args": (times(one, A), B), "method": bj.LBFGS(3), "bounds": (-1, 0.5)}),
    "stochastic": lambda one: (
        squares,
        X0,
        {"args": (times(one, A), B), "method": bj.Stochastic(), "blocks": np.arange(11) % 2},
    ),
    "sparse, traced": lambda one: (bj.LeastSquares(by_coordinates(one), B), X0, {"blocks": 3, "rule": "uniform"}),
}


def run(name, one, driver=bj.solve, **more):
    problem, x0, options = CASES[name](one)
    return driver(problem, x0, noise=0.2, max_steps=30, **options, **more).x


def inside(operation, functions):
    """The operations within one, with those of the functions that it calls."""
    for region in operation.regions:
        for block in region.blocks:
            for inner in block.operations:
                yield inner.operation
                yield from inside(inner.operation, functions)
                if inner.operation.name == "func.call":
                    yield from inside(functions[inner.attributes["callee"].value], functions)


def is_counted(loop):
    """Whether a loop compares its counter with a constant, and does nothing else."""
    names = [inner.operation.name.split(".")[1] for inner in loop.regions[0].blocks[0].operations]
    return names == ["constant", "compare", "return"]


def is_of_steps(loop):
    return re.search(r'steps\)*/while"', str(loop.location))


def obstacles(function, *args, platform, in_step=True):
    """Counts what makes an accelerator wait: in the step, or else in the whole program."""
    module = jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).compiler_ir()
    functions = {f.name.value: f.operation for f in module.body.operations if f.operation.name == "func.func"}
    scope = functions["main"]
    if in_step:
        scope = next(op for op in inside(scope, functions) if op.name == "stablehlo.while" and is_of_steps(op))
    found = collections.Counter()
    for op in inside(scope, functions):
        if op.name in ("stablehlo.case", "stablehlo.if"):
            found["conditional"] += 1
        elif op.name == "stablehlo.while" and not is_counted(op):
            found["loop"] += 1
        elif op.name == "stablehlo.scatter" and any(o.name == "stablehlo.add" for o in inside(op, functions)):
            found["scatter"] += str(op.attributes["unique_indices"]) != "true"
    return +found


@pytest.mark.quick
@pytest.mark.parametrize("name", CASES)
def test_a_step_has_no_conditional_open_loop_or_repeated_scatter(name, without_x64):
    platform = ("cuda", "tpu")[list(CASES).index(name) % 2]
    assert obstacles(lambda one: run(name, one), 1.0, platform=platform) == {}


@pytest.mark.parametrize("name", ["panels", "outputs", "nmf", "sparse, traced"])
def test_nor_has_a_sweeps(name):
    assert obstacles(lambda one: run(name, one, bj.sweep, seeds=3), 1.0, platform="cuda") == {}


@pytest.mark.quick
def test_the_count_finds_all_three_in_the_form_for_a_cpu():
    found = obstacles(lambda one: run("sparse, traced", one), 1.0, platform="cpu")
    assert set(found) == {"conditional", "loop", "scatter"}


def test_a_cpu_multiplies_by_a_known_pattern_without_a_scatter():
    assert set(obstacles(lambda one: run("sparse", one), 1.0, platform="cpu")) == {"conditional"}


@pytest.mark.quick
@pytest.mark.parametrize("rule", ["cyclic", "shuffled", "gauss_southwell"])
def test_nor_has_an_optax_update(rule):
    params, tx = [as_tree(X0)] * 4, optax.chain(bj.badag(rule=rule, blocks=4), bj.auto_badag(rule=rule))
    assert obstacles(tx.update, params, tx.init(params), params, platform="cuda", in_step=False) == {}


@pytest.mark.parametrize("name", CASES)
def test_both_forms_take_the_same_steps(name, monkeypatch):
    def call():
        if name == "sparse, traced":
            return jax.jit(lambda one: run(name, one, bj.sweep, seeds=2))(1.0)
        return run(name, 1.0, bj.sweep, seeds=2) if name in ("panels", "outputs") else run(name, 1.0)

    expected = call()
    monkeypatch.setitem(forms.FORMS, "cpu", forms.Form.STRAIGHT)
    # A traced call's program is kept, and would be used again.
    run_whole.clear_cache()
    try:
        with compilations() as compiled:
            assert_close(call(), expected, 1e-8)
        assert compiled
    finally:
        run_whole.clear_cache()


@pytest.mark.usefixtures("four_devices")
def test_the_host_chooses_by_the_device():
    assert forms.form_for([jax.device_put(X0, jax.devices()[1])]) is forms.form_for(()) is forms.Form.BRANCHING
    with jax.default_device("gpu"):
        assert forms.form_for(()) is forms.Form.STRAIGHT

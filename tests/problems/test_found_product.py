"""A product with data that is found in a plain function, and kept from step to step."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import badag_jax as bj
from badag_jax._src.blocks.layouts import Flat
from badag_jax._src.blocks.partition import make_partition
from badag_jax._src.host.compilation import accepted_options
from badag_jax._src.problems import found_product
from badag_jax._src.problems.binding import make_model
from badag_jax._src.problems.dense import dense_columns
from badag_jax._src.utils import capacity
from tests.helpers import RULES, assert_close, assert_identical, compilations

M, N, K = 1500, 60, 3
_rng = np.random.default_rng(0)
A = _rng.standard_normal((M, N)) / np.sqrt(N)
B = A @ _rng.standard_normal(N) + _rng.standard_normal(M)
SIGNS = np.sign(B)
CLASSES = _rng.integers(K, size=M)
X0 = _rng.standard_normal(N) / 3
W0 = _rng.standard_normal((N, K)) / 3
STEPS = {"tol": 0, "max_steps": 45}


def plainly(loss):
    """The same function, behind a call in which no product is looked for."""
    return jax.checkpoint(loss)


def is_kept(sol):
    assert ("a step costs a block" in repr(sol)) != ("a step costs a full gradient" in repr(sol))
    return "a step costs a block" in repr(sol)


def is_found(loss, x0, blocks=10, args=()):
    x0 = jax.tree.map(jnp.asarray, x0)
    return make_model(loss, args, x0, bj.init(x0, blocks=blocks).settings)[0].cached


def assert_same_steps(loss, x0, kept=True, run=bj.solve, **options):
    found, plain = (run(each, x0, **STEPS | options) for each in (loss, plainly(loss)))
    assert is_kept(found) == kept and not is_kept(plain)
    assert_close((found.x, found.value, found.optimality), (plain.x, plain.value, plain.optimality), 1e-8)


def fit(z):
    return jnp.mean((z - B) ** 2)


def entropy(logits):
    return jnp.mean(optax.softmax_cross_entropy_with_integer_labels(logits, CLASSES))


def logistic(x):
    return jnp.mean(jnp.logaddexp(0, -SIGNS * (A @ x))) + 1e-3 * x @ x


def with_intercept(params):
    return entropy(A @ params["w"] + params["b"])


WITH_INTERCEPT = {"w": W0, "b": np.zeros(K)}
_predict = jax.jit(lambda x: A @ x)
_wide = np.random.default_rng(1).standard_normal((250, 250)) / 16
_layer = nn.Dense(K, param_dtype=np.float64)
_linear = eqx.nn.Linear(N, K, key=jax.random.key(0), dtype=np.float64)

AS_WRITTEN = {
    "x @ B": (lambda x: fit(x @ A.T), X0, 10),
    "dot": (lambda x: fit(jnp.dot(A, x)), X0, 10),
    "einsum over two axes": (lambda x: fit(jnp.einsum("mij,ji->m", A.reshape(M, 6, 10), x)), X0.reshape(10, 6), 10),
    "weights cut in mid-row": (lambda W: entropy(A @ W), W0, 7),
    "weights with a row per output": (lambda W: entropy((W @ A.T).T), W0.T, np.arange(N) % 4),
    "Flax": (lambda p: entropy(_layer.apply(p, A)), _layer.init(jax.random.key(0), A), 10),
    "Flax by leaves": (lambda p: entropy(_layer.apply(p, A)), _layer.init(jax.random.key(0), A), None),
    "Equinox": (lambda layer: entropy(jax.vmap(layer)(A)), _linear, None),
    "jitted twice over": (jax.jit(lambda x: fit(_predict(x))), X0, 10),
    "intercept in x": (lambda x: fit(A[:, 1:] @ x[:-1] + x[-1]), X0, 10),
    "a column of ones": (lambda x: fit(A @ jnp.append(x, 1.0)), X0[1:], 10),
    "computed data": (lambda x: fit((jnp.asarray(A) - jnp.mean(A, 0)) / 2 @ x), X0, 10),
    "integer data": (lambda x: fit(jnp.asarray(A > 0, np.int8) @ x), X0, 10),
    "twice": (lambda x: (A @ x[::-1] - B) @ (A @ x[::-1] - B) / M, X0, 10),
    "twice with numbers": (lambda x: (A @ (x - 0.5) - B) @ (A @ (x - 0.5)) / M, X0, 10),
    "quadratic": (lambda x: x @ (_wide @ _wide.T) @ x - x.sum(), np.zeros(250), 10),
    "a block per coordinate": (logistic, X0, N),
    "many leaves": (lambda x: fit(A @ jnp.concatenate(x)), np.split(X0, 12), None),
    "a first layer": (lambda p: entropy(jnp.tanh(A @ p[0]) @ p[1]), [np.tile(W0, 2), W0[:6]], None),
    "a leaf that is one block": (lambda p: fit(p[1] * (A @ (p[0] / jnp.linalg.norm(p[0])))), [X0, 1.0], None),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.quick] * ("Flax" in n)) for n in AS_WRITTEN])
def test_the_ways_to_write_it(name):
    loss, x0, blocks = AS_WRITTEN[name]
    assert_same_steps(loss, x0, blocks=blocks)


@pytest.mark.quick
def test_each_is_found_on_every_jax():
    assert [name for name, case in AS_WRITTEN.items() if not is_found(*case)] == []


SEPARATE = [
    jnp.tanh,
    jax.nn.softplus,
    jax.nn.relu,
    lambda u: u[::-1],
    lambda u: jnp.exp(u / 3) - 2,
    lambda u: u * np.linspace(1, 2, N),
    lambda u: jnp.where(u > 0, u, 0.1 * u * u),
    lambda u: jnp.roll(u, 7),
    lambda u: u.reshape(6, 10).T.ravel(),
    lambda u: jnp.concatenate(jnp.split(u, 3)[::-1]),
    lambda u: jnp.stack([u[::2], u[1::2]], axis=1).ravel(),
]
MIXING = [
    lambda u: u / jnp.linalg.norm(u),
    jnp.cumsum,
    lambda u: u * u[::-1],
    lambda u: u + jnp.roll(u, 1),
    lambda u: u * u[0],
    lambda u: u - u.mean(),
    jnp.sort,
    jax.nn.softmax,
    lambda u: u[jnp.argsort(u)],
    lambda u: jnp.where(u[::-1] > 0, u, 0),
]
LOSSES = [fit, lambda z: jnp.mean(optax.huber_loss(z, B)), lambda z: jax.nn.logsumexp(z * SIGNS)]
TERMS = [lambda x: 0, lambda x: 0.01 * jnp.sum(jnp.diff(x) ** 2), lambda x: 0.1 * jnp.sqrt(1 + x @ x)]


@pytest.mark.parametrize("seed", range(2 * len(MIXING)))
def test_generated_losses_take_the_steps_of_a_loop_in_numpy(seed):
    rng = np.random.default_rng(seed)
    mixes = seed < len(MIXING)
    maps = [SEPARATE[index] for index in (seed % len(SEPARATE), *rng.integers(len(SEPARATE), size=2))]
    maps[1:1] = [MIXING[seed]] if mixes else []
    outer, term = (choices[rng.integers(len(choices))] for choices in (LOSSES, TERMS))
    count = rng.choice([3, 7, 10, 20])
    labels = rng.permutation(N) % count if rng.random() < 0.5 else np.arange(N) * count // N

    def loss(x):
        u = x
        for each in maps:
            u = each(u)
        return outer(A @ u) + term(x)

    x, total, gradient = X0.copy(), np.full(N, 1e-4), jax.jit(jax.grad(loss))
    for step in range(STEPS["max_steps"]):
        grad = np.where(labels == step % count, gradient(x), 0)
        total += grad**2
        x = x - 0.1 * grad / np.sqrt(total)
    sol = bj.solve(loss, X0, method=bj.BAdag(0.1), blocks=labels, **STEPS)
    assert is_kept(sol) != mixes
    assert_close(sol.x, x, 1e-8)


METHODS = {
    "LineSearch": {"method": bj.LineSearch()},
    "AutoBAdag with bounds": {"method": bj.AutoBAdag(), "bounds": (-0.2, 0.3), "average": True},
    "Accelerated with a penalty": {"method": bj.Accelerated(), "penalty": bj.penalties.L1(0.01), "max_steps": 90},
    "Adam": {"method": optax.adam(0.1)},
    "a rule of one's own": {"rule": bj.Rule(lambda key, step, count: 3 * step % count)},
} | {rule: {"rule": rule, "noise": 0.3} for rule in RULES}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("problem", [(logistic, X0), (with_intercept, WITH_INTERCEPT)], ids=["vector", "tree"])
def test_every_method_and_rule(problem, name):
    assert is_found(*problem, 7)
    assert_same_steps(*problem, kept=name != "gauss_southwell", blocks=7, **METHODS[name])


@pytest.mark.parametrize("rule", ["cyclic", "uniform"])
@pytest.mark.parametrize("problem", [(logistic, X0), (with_intercept, WITH_INTERCEPT)], ids=["vector", "tree"])
def test_sweeps(problem, rule):
    assert_same_steps(*problem, run=bj.sweep, blocks=4, rule=rule, seeds=3, noise=0.3)


def test_the_form_for_accelerators(monkeypatch):
    monkeypatch.setitem(bj._src.jax_tools.forms.FORMS, "cpu", bj._src.jax_tools.forms.Form.STRAIGHT)
    assert_same_steps(with_intercept, WITH_INTERCEPT, blocks=7)


def test_under_jit_vmap_and_grad():
    def ridge(x, A, strength):
        return fit(A @ x) + strength * x @ x

    def found(scale):
        assert is_found(ridge, X0, args=(scale * A, scale))
        return bj.solve(ridge, X0, args=(scale * A, scale), tol=1e-9).x.sum()

    def exact(scale):
        return jnp.linalg.solve(scale**2 * A.T @ A + M * scale * np.eye(N), scale * A.T @ B).sum()

    scales = np.array([0.5, 2.0])
    assert_close(*(jax.jit(jax.vmap(jax.value_and_grad(each)))(scales) for each in (found, exact)), 1e-6)


def test_new_data_and_new_numbers_are_used_and_compile_nothing():
    def answer(A, shift):
        sol = bj.solve(lambda x: fit(A @ (x - shift)), X0, tol=1e-9)
        assert is_kept(sol)
        assert_close(sol.x, np.linalg.lstsq(A, B)[0] + shift, 1e-6)

    answer(A, 0.5)
    with compilations() as compiled:
        answer(A[::-1] * 2, 0.25)
    assert not compiled


@jax.custom_jvp
def _own_product(x):
    return A @ x


_own_product.defjvps(lambda change, z, x: A @ change)


def _printing(x):
    jax.debug.callback(lambda x: None, x)
    return logistic(x)


@pytest.mark.parametrize(
    ("loss", "x0", "blocks"),
    [
        (lambda W: entropy(A @ W), W0, np.arange(K)),
        (lambda x: jax.lax.map(lambda half: jnp.sum((half @ x) ** 2), A.reshape(2, -1, N)).sum(), X0, 10),
        (lambda x: fit(_own_product(x)), X0, 10),
        (logistic, X0, 1),
        (lambda x: jnp.sum((A[:100, :30] @ x) ** 2), X0[:30], 10),
        (logistic, X0.astype(jnp.bfloat16), 10),
        (lambda x: fit(A.astype(np.float16) @ x.astype(np.float16)), X0, 10),
        (lambda x: jnp.sum(jnp.abs(A @ x) ** 2), X0 + 1j, 10),
        (_printing, X0, 10),
        (lambda x: jnp.sum(jnp.tanh(jnp.outer(A @ x, x))), X0, 10),
    ],
    ids="mixed-rows loop custom one-block small bfloat16 float16-product complex side-effect costly-rest".split(),  # noqa: SIM905
)
def test_where_it_is_not_looked_for_or_would_not_gain(loss, x0, blocks):
    assert not is_found(loss, x0, blocks)


def test_without_room_for_the_copy(monkeypatch):
    monkeypatch.setattr(capacity, "SMALL", 0)
    for room, found in ((1.5, False), (2.5, True)):
        monkeypatch.setattr(capacity, "available_bytes", lambda room=room: room * A.nbytes)
        assert is_found(logistic, X0) == found


@pytest.mark.usefixtures("four_devices")
def test_data_that_is_spread_over_devices_stays_there():
    rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), jax.P("rows"))
    assert not is_found(lambda x, A: fit(A @ x), X0, args=(jax.device_put(A, rows),))


def test_it_holds_one_copy_of_the_matrix_beside_the_users():
    model = make_model(AS_WRITTEN["twice"][0], (), jnp.asarray(X0), bj.init(X0).settings)[0]
    assert 2 * A.size <= sum({id(leaf): leaf.size for leaf in jax.tree.leaves(model)}.values()) < 2.1 * A.size


def test_a_product_that_has_drifted_cannot_end_a_run(monkeypatch):
    """This one drifts to where the loss has no slope."""
    monkeypatch.setattr(found_product.FoundProductModel, "move", lambda self, x, cache, change: 0 * cache + B)
    sol = bj.solve(lambda x: jnp.sum((A @ x - B) ** 2), X0, blocks=9, tol=1e-3, max_steps=400)
    assert is_kept(sol) and sol.status == bj.Status.MAX_STEPS
    assert_close(sol.optimality, np.linalg.norm(2 * A.T @ (A @ np.asarray(sol.x) - B)))


@pytest.mark.xla_defaults
@pytest.mark.usefixtures("without_x64")
@pytest.mark.parametrize("method", [bj.BAdag(), bj.AutoBAdag(), bj.Accelerated()], ids=repr)
def test_default_runs_in_float32_end_at_the_minimum(method):
    def loss(x, scale, offset):
        return scale * jnp.sum(optax.huber_loss(A @ x + offset, B + offset))

    best = optimize.least_squares(lambda x: A @ x - B, X0, lambda x: A, loss="huber", xtol=1e-12, ftol=1e-14).x
    for scale, offset, start in [(1.0, 0.0, 0), (1e6, 0.0, 10), (1e-3, 100.0, 1), (1.0, 0.0, best / X0)]:
        sol = bj.solve(loss, start * X0, args=(scale, offset), method=method, blocks=10)
        assert is_kept(sol) and sol.status == bj.Status.CONVERGED
        assert np.linalg.norm(sol.x - best) < 2e-3 * np.linalg.norm(best)


def test_a_checkpoint_and_a_state_continue(tmp_path):
    call = {"noise": 0.3, "rule": "uniform", "tol": 0}
    whole = bj.solve(logistic, X0, max_steps=450, **call)
    for steps in (200, 450):
        sol = bj.solve(logistic, X0, max_steps=steps, checkpoint=tmp_path / "run.npz", **call)
    assert_identical(sol.x, whole.x)
    resumed = bj.resume(logistic, bj.solve(logistic, X0, max_steps=133, **call).state, max_steps=317)
    assert is_kept(resumed)
    assert_close(resumed.x, whole.x)


def test_a_users_rule_for_relu_is_not_taken_for_that_of_jax():
    def first_step(slope):
        relu = jax.custom_jvp(jax.nn.relu)
        relu.defjvps(lambda change, result, x: slope * change)
        return bj.solve(lambda x: jnp.sum(A @ relu(x)), X0, method=optax.sgd(1.0), blocks=2, max_steps=2).x

    for slope in (2.0, 3.0):
        assert_close(first_step(slope), X0 - slope * A.sum(0))


def test_a_run_without_a_tolerance_still_stops_where_the_value_is_undefined():
    matrix = np.random.default_rng(0).standard_normal((400, 200))

    def loss(x):
        return jnp.mean((matrix @ (x + 3)) ** 2) + 1e-9 * jnp.sum(jnp.log(x))

    call = {"method": bj.BAdag(0.2), "tol": 0, "max_steps": 400}
    found, plain = (bj.solve(each, np.ones(200), **call) for each in (loss, jax.checkpoint(loss)))
    assert "costs a block" in repr(found) and found.status == plain.status == bj.Status.NOT_FINITE
    assert 0 < found.steps == plain.steps < 200
    assert_close((found.x, found.value, found.optimality), (plain.x, plain.value, plain.optimality))


@pytest.mark.xla_defaults
@pytest.mark.parametrize("blocks", [1, 10, 30, np.arange(N) % 4], ids=["one", "panels", "many", "scattered"])
def test_arranging_a_matrix_takes_no_more_room_than_the_result(blocks):
    lowered = dense_columns.lower(A, Flat(make_partition(blocks, X0)), A.dtype)
    # The suite may have turned off these emitters, and the older ones hold a panel more.
    arrange = lowered.compile(dict.fromkeys({"xla_cpu_use_fusion_emitters"} & accepted_options().keys(), True))
    assert arrange.memory_analysis().temp_size_in_bytes < 0.1 * A.nbytes


def test_a_broadcast_that_transposes():
    rng = np.random.default_rng(0)
    matrix, target = rng.standard_normal((2, 3000, 40))

    def loss(W):
        return jnp.mean((matrix @ jax.lax.broadcast_in_dim(W, (1, 40, 40), (2, 1))[0] - target) ** 2)

    found, plain = (bj.solve(f, np.zeros((40, 40)), blocks=8, max_steps=24) for f in (loss, jax.checkpoint(loss)))
    assert_close(found.x, plain.x)


@pytest.mark.parametrize("power", [0.5, 1.5])
def test_a_kept_product_that_drifts_out_of_the_domain_does_not_end_the_run(power, without_x64):
    rng = np.random.default_rng(0)
    K = np.maximum(1 - np.abs(np.linspace(0, 199, 1500)[:, None] - np.arange(200)) / 4, 0)
    y = K @ (rng.uniform(1, 3, 200) * (rng.random(200) < 0.1))

    def loss(x):
        return jnp.mean(((K @ x + 1e-12) ** power - y**power) ** 2)

    call = {"bounds": (0, None), "max_steps": 2000, "tol": 0}
    kept, plain = (bj.sweep(f, np.ones(200), seeds=2, **call) for f in (loss, jax.checkpoint(loss)))
    assert "costs a block" in repr(kept) and (kept.status == bj.Status.MAX_STEPS).all()
    assert (kept.value <= 1.1 * plain.value + 1e-6).all()
    assert bj.solve(loss, np.ones(200), **call).status == bj.Status.MAX_STEPS

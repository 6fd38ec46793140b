"""`Alternating`, against loops in NumPy and against the methods that it holds."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from badag_jax.penalties import L1, Simplex
from tests.helpers import RULES, A, B, assert_close, assert_identical, compilations, flatten, pick

_rng = np.random.default_rng(0)
RANK, LAM = 3, 0.5
Y = _rng.random((50, RANK)) @ _rng.random((RANK, 30)) + 0.05 * _rng.random((50, 30))
START = {"U": _rng.random((50, RANK)), "V": _rng.random((30, RANK))}


def loss(x, Y=Y, lam=LAM):
    return (jnp.sum((x["U"] @ x["V"].T - Y) ** 2) + lam * jnp.sum(x["U"] ** 2) + lam * jnp.sum(x["V"] ** 2)) / 2


def als(xp, own, other, Y, lam):
    return xp.linalg.solve(other.T @ other + lam * np.eye(RANK), (Y @ other).T).T


def hals(xp, own, other, Y, lam):
    gram, target, columns = other.T @ other + lam * np.eye(RANK), Y @ other, list(own.T)
    for k in range(RANK):
        columns[k] = xp.maximum(columns[k] + (target[:, k] - xp.stack(columns, 1) @ gram[k]) / gram[k, k], 0)
    return xp.stack(columns, 1)


def method_of(step, lam=LAM):
    return bj.Alternating(
        {
            "U": lambda x, gradient, Y=Y, lam=lam: step(jnp, x["U"], x["V"], Y, lam),
            "V": lambda x, gradient, Y=Y, lam=lam: step(jnp, x["V"], x["U"], Y.T, lam),
        }
    )


def by_hand(step, cycles):
    U, V = START.values()
    for _ in range(cycles):
        U = step(np, U, V, Y, LAM)
        V = step(np, V, U, Y.T, LAM)
    return flatten({"U": U, "V": V})


ALS = method_of(als)
MIXED = bj.Alternating({"U": ALS.updates["U"], "V": bj.BAdag(0.1)})


def least_value(lam=LAM):
    sizes = np.linalg.svd(Y, compute_uv=False)
    return (np.sum(sizes**2) - np.sum(np.maximum(sizes[:RANK] - lam, 0) ** 2)) / 2


@pytest.mark.everyday
@pytest.mark.parametrize("step", [pytest.param(als, marks=pytest.mark.quick), hals])
def test_als_and_hals_take_numpys_steps_and_read_no_gradient(step):
    sol = bj.solve(loss, START, args=(Y, LAM), method=method_of(step), max_steps=30, tol=0)
    assert_close(flatten(sol.x), by_hand(step, 15), 1e-4)
    assert sol.counts.block_gradients == 0 and "Alternating, cyclic, 2 blocks" in repr(sol)


def test_palm_applies_its_penalty_which_counts_in_the_test():
    def step(xp, own, other, gradient):
        rate = 1 / (xp.linalg.norm(other.T @ other) + LAM)
        return xp.maximum(own - rate * gradient - rate * 0.2, 0)

    def palm(xp, own, other, Y, lam):
        return step(xp, own, other, (own @ other.T - Y) @ other + lam * own)

    method = bj.Alternating(
        {"U": lambda x, g: step(jnp, x["U"], x["V"], g), "V": lambda x, g: step(jnp, x["V"], x["U"], g)}
    )
    call = {"method": method, "bounds": (0, None)}
    sol = bj.solve(loss, START, penalty=L1(0.2), max_steps=20, tol=0, **call)
    assert_close((flatten(sol.x), sol.value), (by_hand(palm, 10), loss(sol.x) + 0.2 * flatten(sol.x).sum()))
    assert sol.counts.block_gradients == 20
    assert bj.solve(loss, START, penalty=L1(0.2), tol=1e-4, max_steps=40_000, **call).status == bj.Status.CONVERGED
    assert bj.solve(loss, START, penalty=L1(0.3), tol=1e-4, max_steps=40_000, **call).status == bj.Status.MAX_STEPS


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("more", [{}, {"bounds": (0, 1)}, {"penalty": {"U": L1(0.1), "V": None}, "average": True}])
def test_badag_in_every_entry_is_badag(rule, more):
    inner = bj.BAdag(optax.linear_schedule(0.3, 0.1, 20), extrapolation=0.2)
    ours, plain = (
        bj.sweep(loss, START, method=method, rule=rule, noise=[0, 0.3], seeds=2, max_steps=25, **more)
        for method in (bj.Alternating({"U": inner, "V": inner}), inner)
    )
    assert_close(
        jax.tree.leaves((ours.x, ours.value, ours.counts)), jax.tree.leaves((plain.x, plain.value, plain.counts)), 1e-6
    )


@pytest.mark.parametrize("inner", [optax.adam(0.1), optax.contrib.schedule_free_adamw(0.1), optax.polyak_sgd()])
def test_an_optimiser_in_every_entry_has_a_state_for_each(inner):
    call = {"max_steps": 12, "tol": 0}
    ours = bj.solve(loss, START, method=bj.Alternating({"U": inner, "V": inner}), **call)
    assert_close(flatten(ours.x), flatten(bj.solve(loss, START, method=inner, blocks={"U": 0, "V": 1}, **call).x), 1e-6)


@pytest.mark.parametrize("method", [ALS, MIXED, bj.Alternating({"U": ALS.updates["U"], "V": bj.AutoBAdag()})])
def test_ridge_als_converges_to_the_value_of_the_svd(method, either_precision):
    sol = bj.solve(loss, START, method=method)
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.value / least_value(), 1, 1e-5)


@pytest.mark.parametrize("lam", [0.0, 0.45, 1.0])
def test_a_wrong_fixed_point_does_not_converge(lam, either_precision):
    sol = bj.solve(loss, START, method=method_of(als, lam), max_steps=2000)
    assert sol.status == bj.Status.MAX_STEPS and "same terms" in repr(sol)


@pytest.mark.parametrize("rule", [*RULES, bj.Rule(lambda key, step, count: step % count)])
def test_a_frozen_block_takes_no_turn_and_counts_in_no_test(rule):
    def start(key):
        return {"U": START["U"], "V": jax.random.normal(key, (30, RANK))}

    method = bj.Alternating({"U": ALS.updates["U"], "V": None})
    runs = bj.sweep(loss, start, method=method, rule=rule, seeds=2, bounds=({"U": None, "V": 0}, None))
    assert (runs.status == bj.Status.CONVERGED).all() and "1 block" in repr(runs)
    V = np.asarray(start(jax.random.key(1))["V"])
    assert_identical(runs.x["V"][0, 1], V)
    assert_close(runs.x["U"][0, 1], als(np, None, V, Y, LAM))


def test_freezing_changes_no_step_of_another_block_and_has_a_derivative():
    def answer(V, **call):
        return bj.solve(loss, START | {"V": V}, method=bj.Alternating({"U": bj.BAdag(), "V": None}), **call).x["U"]

    alone = bj.solve(lambda U: loss(START | {"U": U}), START["U"], blocks=1, max_steps=9)
    assert_close(answer(START["V"], max_steps=9), alone.x)
    found = jax.grad(lambda V: answer(V, tol=1e-9).sum())(START["V"])
    assert_close(found, jax.grad(lambda V: als(jnp, None, V, Y, LAM).sum())(START["V"]), 1e-6)
    with pytest.raises(TypeError, match="has no derivative"):
        jax.grad(lambda lam: bj.solve(loss, START, args=(Y, lam), method=ALS).value)(LAM)


@pytest.mark.parametrize("leaves", [2, 70])
def test_a_gradient_that_is_not_read_is_not_computed(leaves):
    calls = []

    def gradient(x, key):
        def of_first(a):
            calls.append(1)
            return a - 1

        return [jax.pure_callback(of_first, x[0], x[0]), *(a - 1 for a in x[1:])]

    method = bj.Alternating([lambda x, g: jnp.ones(2)] + [lambda x, g, i=i: x[i] - g for i in range(1, leaves)])
    sol = bj.solve(
        bj.GradientOracle(gradient), [np.zeros(2)] * leaves, method=method, max_steps=700, tol=0, check_every=700
    )
    assert_close(flatten(sol.x), np.ones(2 * leaves))
    assert sol.counts.block_gradients == 700 - 700 // leaves and len(calls) <= (700 - 700 // leaves) * (leaves > 2) + 5


@pytest.mark.parametrize(
    ("call", "last_finite"),
    [({"tol": 0}, 200), ({"tol": 0, "history": True}, 240), ({"tol": 1e-9}, 240), ({"tol": 0, "check_every": 7}, 245)],
)
def test_tests_that_can_only_find_a_nan_are_far_apart(call, last_finite):
    method = bj.Alternating(lambda x, gradient: jnp.where(x < 250, x + 1, jnp.nan))
    sol = bj.solve(lambda x: (x + 1) ** 2, 0.0, method=method, **call)
    assert (sol.status, sol.x, sol.value) == (bj.Status.NOT_FINITE, last_finite, (last_finite + 1) ** 2)


def test_in_a_loop_of_ones_own_and_under_jit():
    state = bj.init(START, method=MIXED)
    for _ in range(6):
        block, state = bj.select_block(state)
        state = jax.jit(bj.update)(state, block, jax.grad(loss)(state.x))
    expected = bj.solve(loss, START, method=MIXED, max_steps=10)
    assert_close(flatten(bj.resume(loss, copy.deepcopy(state), max_steps=4).x), flatten(expected.x))
    traced = jax.jit(lambda Y: bj.solve(loss, START, args=(Y,), method=MIXED, max_steps=10, tol=0))(Y)
    assert_close(flatten(traced.x), flatten(expected.x))
    assert traced.counts.block_gradients == 5
    with pytest.raises(ValueError, match="take `args`"):
        bj.update(traced.state, 0, START)


def test_new_args_reach_the_updates_and_compile_nothing():
    first = bj.solve(loss, START, args=(Y, 2.0), method=method_of(als), tol=1e-6)
    with compilations() as compiled:
        bj.solve(loss, START, args=(2 * Y, 3.0), method=method_of(als), tol=1e-6)
    assert not compiled
    assert_close(bj.resume(loss, first.state, args=(Y, LAM)).value, least_value())
    with pytest.raises(ValueError, match="`args` are"):
        bj.resume(loss, first.state, args=(Y,))


def test_a_grid_over_the_numbers_of_any_entry():
    def method(lam, rate):
        return bj.Alternating({"U": method_of(als, lam).updates["U"], "V": optax.adam(rate)})

    grid, call = {"lam": [0.0, 1.0, 0.5], "rate": [0.1, 1.0]}, {"max_steps": 10, "tol": 0}
    runs = bj.sweep(loss, START, method=method, grid=grid, seeds=2, **call)
    for i, j in np.ndindex(3, 2):
        alone = bj.solve(loss, START, method=method(grid["lam"][i], grid["rate"][j]), **call)
        assert_close(flatten(pick(runs, i, j, 0, 1).x), flatten(alone.x), 1e-7)
    assert max(leaf.size for leaf in jax.tree.leaves(runs)) < 12 * Y.size


def test_minibatches_built_in_problems_and_oracles_reach_it_through_the_gradient():
    batches = bj.Minibatches(lambda w, batch, key: jnp.mean((batch[0] @ w - batch[1]) ** 2), (A, B), 5)
    oracle = bj.GradientOracle(lambda w, rng: A.T @ (A @ w - B), host=True)
    for problem in (batches, bj.LeastSquares(A, B), oracle):
        ours, plain = (
            bj.solve(problem, np.zeros(11), method=method, max_steps=12, tol=0, history=lambda w: w[0])
            for method in (bj.Alternating(lambda w, gradient: w - 0.01 * gradient), optax.sgd(0.01))
        )
        assert_close((ours.x, ours.metrics["metric"]), (plain.x, plain.metrics["metric"]))


@pytest.mark.parametrize("more", [None, {"seeds": 2}])
def test_checkpoints_and_files(more, tmp_path):
    def run(steps, method=MIXED, **call):
        call |= {"method": method, "max_steps": steps, "tol": 0, "rule": "uniform"} | (more or {})
        return (bj.sweep if more else bj.solve)(loss, START, **call)

    early = run(20, checkpoint=tmp_path / "run")
    assert_identical(run(40, checkpoint=tmp_path / "run").x, run(40).x)
    for edit in ({"U": method_of(als, 0.4).updates["U"]}, {"U": method_of(hals).updates["U"]}, {"V": bj.BAdag(0.2)}):
        edited = bj.Alternating(MIXED.updates | edit)
        with pytest.raises(ValueError, match="different `method`"):
            run(60, edited, checkpoint=tmp_path / "run")
        with pytest.raises(ValueError, match="`like`"):
            bj.load(tmp_path / "run", like=run(0, edited))
    bj.save(tmp_path / "solution", early)
    bj.save(tmp_path / "again", bj.load(tmp_path / "solution"))
    bare = bj.load(tmp_path / "again")
    assert repr(bare) == repr(early)
    assert_identical((bare.x, bare.counts), (early.x, early.counts))
    whole = bj.load(tmp_path / "solution", like=bj.init(START, method=MIXED))
    assert_identical(bj.resume(loss, whole.state, max_steps=20).x, run(40).x)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(early)


def test_a_checkpointed_grid_grows(tmp_path):
    def run(values, steps, **call):
        return bj.sweep(
            loss, START, method=lambda lam: method_of(als, lam), grid={"lam": values}, max_steps=steps, tol=0, **call
        )

    run([1, 2], 20, checkpoint=tmp_path / "run")
    assert_close(run([0.5, 1, 2], 40, checkpoint=tmp_path / "run").value, run([0.5, 1, 2], 40).value)


def same(x, gradient):
    return gradient


@pytest.mark.parametrize(
    ("updates", "options", "message"),
    [
        ({"U": same, "W": same}, {}, r"there is no x\['W'\] and x\['V'\] has no entry"),
        ({"U": same, "V": lambda x, g: g.T}, {}, r"update of x\['V'\].*\(30, 3\), not \(3, 30\)"),
        ({"U": same, "V": lambda x, g: x}, {}, r"update of x\['V'\] must return"),
        ({"U": same, "V": lambda x, g: None}, {}, r"update of x\['V'\] must return"),
        ({"U": same, "V": lambda x: x}, {}, r"update of x\['V'\] is called as"),
        ({"U": same, "V": lambda x, g: 1j * g}, {}, r"x\['V'\] returns complex"),
        ({"U": same, "V": same}, {"blocks": 3}, r"`blocks` contradict.*x\['U'\]"),
        ({"U": same, "V": same}, {"blocks": 1}, r"`blocks` contradict.*x\['V'\]"),
        ({"U": None, "V": None}, {}, r"freezes every block: x\['U'\], x\['V'\]"),
        ({"U": same, "V": bj.LBFGS()}, {}, r"update of x\['V'\] must be a function"),
        ({"U": same, "V": bj.BAdag}, {}, r"update of x\['V'\] must be a function"),
        ({"U": same, "V": optax.sgd(1)}, {"penalty": L1(1)}, r"`penalty` cannot be used on x\['V'\]"),
        ({"U": same, "V": None}, {"penalty": Simplex()}, r"`penalty` cannot be used on x\['V'\]"),
    ],
)
def test_bad_input_is_refused_by_its_block(updates, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bj.solve(loss, START, method=bj.Alternating(updates), **options)

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from tests.helpers import X0, A, B, as_tree, assert_close, compilations, pick, squares
from tests.optax.common import train


def in_order(key, step, count):
    return step % count


RULES = {
    "cyclic": bj.Rule(in_order),
    "gauss_southwell": bj.Rule(lambda key, step, count, norms: jnp.argmax(norms), needs_norms=True),
}
CALL = {"args": (A, B), "blocks": 4, "tol": 0, "max_steps": 50}


def gradient(params):
    return jax.grad(squares)(params, A, B)


@pytest.mark.parametrize("start", [X0, as_tree(X0)], ids=["vector", "tree"])
@pytest.mark.parametrize("name", RULES)
def test_it_can_be_a_built_in_rule(name, start):
    call = CALL | {"noise": [0, 0.3], "seeds": 2, "bounds": (-0.3, 0.5)}
    own, built_in = (bj.sweep(squares, start, rule=rule, **call) for rule in (RULES[name], name))
    assert_close((own.x, own.counts), (built_in.x, built_in.counts))


@pytest.mark.parametrize("make", [bj.badag, bj.auto_badag, lambda **options: bj.blockwise(optax.adam(0.1), **options)])
@pytest.mark.parametrize("name", RULES)
def test_the_optax_transformations_take_it(name, make):
    own, built_in = (make(blocks=4, rule=rule, steps_per_block=3) for rule in (RULES[name], name))
    assert_close(train(own, as_tree(X0), gradient, 30)[1], train(built_in, as_tree(X0), gradient, 30)[1])


def test_each_choice_has_a_new_key_and_each_seed_its_own():
    weights = np.array([0.6, 0.3, 0.1])
    rule = bj.Rule(lambda key, step, count: jax.random.choice(key, count, p=weights))
    options = {"method": optax.sgd(1.0), "rule": rule, "blocks": 3, "tol": 0, "max_steps": 4000}
    # Each step adds one to its block, so x counts the visits.
    runs = bj.sweep(lambda x: -x.sum(), np.zeros(3), seeds=3, **options)
    np.testing.assert_allclose(runs.x[0] / 4000, [weights] * 3, atol=0.03)
    assert len(np.unique(runs.x[0], axis=0)) == 3
    assert_close(pick(runs.x, 0, 2), bj.solve(lambda x: -x.sum(), np.zeros(3), key=2, **options).x)


def test_solve_resume_a_host_oracle_and_a_loop_of_ones_own_agree(either_flags):
    rule = bj.Rule(lambda key, step, count: (jax.random.randint(key, (), 0, 2, np.int32) + step // 7) % count)
    whole = bj.solve(squares, X0, rule=rule, key=4, **CALL)
    state = bj.init(X0, rule=rule, key=4, blocks=4)
    for _ in range(13):
        block, state = bj.select_block(state)
        state = bj.update(state, block, gradient(state.x))
    assert_close(bj.resume(squares, state, args=(A, B), tol=0, max_steps=37).x, whole.x)
    oracle = bj.GradientOracle(lambda x, key, A, b: A.T @ (A @ x - b), host=True)
    assert_close(bj.solve(oracle, X0, rule=rule, key=4, **CALL).x, whole.x)


def test_what_it_closes_over_is_read_at_each_call():
    order = np.arange(4)
    rule = bj.Rule(lambda key, step, count: jnp.asarray(order)[step % count])
    first = bj.solve(squares, X0, rule=rule, **CALL)
    with compilations() as compiled:
        bj.solve(squares, X0, rule=bj.Rule(lambda key, step, count: jnp.asarray(order)[step % count]), **CALL)
    assert not compiled
    order[:] = 0
    assert (first.x != X0).all() and (bj.solve(squares, X0, rule=rule, **CALL).x[3:] == X0[3:]).all()


def test_a_state_with_a_named_function_can_be_pickled():
    state = bj.solve(squares, X0, rule=RULES["cyclic"], **CALL).state
    again = bj.resume(squares, pickle.loads(pickle.dumps(state)), args=(A, B), max_steps=9)
    assert_close(again.x, bj.solve(squares, X0, **CALL | {"max_steps": 59}).x)


@pytest.mark.parametrize(
    ("choose", "error", "cause"),
    [
        (lambda key, step, count: step / 2, TypeError, "`rule` must return one integer.*not float"),
        (lambda key, step, count: jnp.arange(count), TypeError, "`rule` must return one integer"),
        (lambda key, step, count: step > 2, TypeError, "`rule` must return one integer"),
        (lambda key, step, count: None, TypeError, "`rule` must return one integer"),
        (lambda key, step: 0, TypeError, r"choose\(key, step, count\)"),
        (lambda key, step, count: 0 if step else 1, jax.errors.TracerBoolConversionError, "jnp.where"),
        (lambda key, step, count: np.random.default_rng().integers(count), ValueError, "draws with NumPy"),
        (lambda key, step, count, it=itertools.cycle([0, 0, 1]): next(it), ValueError, "`rule` .* an iterator"),  # noqa: B008
        (lambda key, step, count, it=itertools.count(): (step + next(it)) % 4, ValueError, "`rule` .* an iterator"),  # noqa: B008
        (lambda key, step, count: step, ValueError, "`rule` chose block 4, but the 4 blocks"),
        (lambda key, step, count: 3 - step, ValueError, "`rule` chose block -1"),
    ],
)
def test_a_bad_rule_is_refused(choose, error, cause):
    with pytest.raises(error, match=cause):
        bj.solve(squares, X0, rule=bj.Rule(choose), **CALL)


def own_loop(rule):
    def step(state, _):
        block, state = bj.select_block(state)
        return bj.update(state, block, gradient(state.x)), None

    return jax.lax.scan(step, bj.init(X0, blocks=4, rule=rule), length=9)[0].x


@pytest.mark.parametrize(
    "run",
    [
        lambda rule: bj.solve(squares, X0, rule=rule, **CALL).x,
        lambda rule: bj.sweep(squares, X0, rule=rule, seeds=2, **CALL).x,
        lambda rule: train(bj.badag(rule=rule, blocks=4), X0, gradient, 9)[0][0],
        lambda rule: train(bj.blockwise(optax.sgd(0.01), rule=rule, blocks=4), X0, gradient, 9)[0][0],
        own_loop,
    ],
)
@pytest.mark.quick
def test_a_block_that_does_not_exist_gives_nan_under_jit(run):
    assert np.isnan(jax.jit(lambda: run(bj.Rule(lambda key, step, count: step)))()).all()


def test_a_jitted_solution_then_names_the_block():
    sol = jax.jit(lambda: bj.solve(squares, X0, rule=bj.Rule(lambda key, step, count: step), **CALL))()
    assert sol.status == bj.Status.NOT_FINITE and "`rule` chose block 4" in repr(sol)


@pytest.mark.quick
def test_an_update_can_be_exported():
    tx = bj.badag(rule=bj.Rule(lambda key, step, count: count - 1 - step % count), blocks=4)
    exported = jax.export.export(jax.jit(tx.update))(X0, tx.init(X0))
    assert_close(exported.call(X0, tx.init(X0))[0], tx.update(X0, tx.init(X0))[0])


def test_a_method_with_an_order_of_its_own_refuses_it():
    with pytest.raises(ValueError, match="`rule` 'own rule' cannot be used with Accelerated"):
        bj.solve(squares, X0, rule=RULES["cyclic"], method=bj.Accelerated(), **CALL)
    with pytest.raises(TypeError, match="`choose` must be a function"):
        bj.Rule("cyclic")


def stalest(key, step, count, state):
    return jnp.argmax(state["norms"] * (1 + state["waited"]))


def observe(state, block, norm):
    return {"norms": state["norms"].at[block].set(norm), "waited": (state["waited"] + 1).at[block].set(0)}


REMEMBERING = bj.Rule(
    stalest, init=lambda count: {"norms": jnp.full(count, jnp.inf), "waited": np.zeros(count, int)}, observe=observe
)
LABELS = np.array([0, 0, 0, 1, 1, 1, 1, 1, 1, 2, 2])


def remembering_by_hand(steps, each=1):
    x, total, norms, waited = X0.copy(), np.full(11, 1e-4), np.full(3, np.inf), np.zeros(3)
    for step in range(steps):
        if step % each == 0:
            block = np.argmax(norms * (1 + waited))
        gradient = A.T @ (A @ x - B) * (block == LABELS)
        total += gradient**2
        x -= gradient / np.sqrt(total)
        waited += 1
        norms[block], waited[block] = np.linalg.norm(gradient), 0
    return x


@pytest.mark.quick
def test_a_rule_with_memory_sees_the_norm_of_each_steps_gradient():
    expected, call = remembering_by_hand(30), {"rule": REMEMBERING, "tol": 0, "max_steps": 30}
    sol = bj.solve(squares, as_tree(X0), args=(A, B), **call)
    assert_close(sol.x, expected)
    assert sol.counts.full_gradients == 0
    assert_close(bj.sweep(bj.LeastSquares(A, B), X0, blocks=LABELS, seeds=2, **call).x, [expected, expected])
    oracle = bj.GradientOracle(lambda x, rng: A.T @ (A @ x - B), host=True)
    assert_close(bj.solve(oracle, X0, blocks=LABELS, **call).x, expected)
    state = bj.init(X0, blocks=LABELS, rule=REMEMBERING)
    for _ in range(30):
        block, state = bj.select_block(state)
        state = bj.update(state, block, np.where(block == LABELS, A.T @ (A @ state.x - B), np.nan))
    assert_close(state.x, expected)


@pytest.mark.parametrize("each", [1, 3])
def test_a_rule_with_memory_in_optax(each):
    tx, params = bj.badag(rule=REMEMBERING, steps_per_block=each), as_tree(jnp.asarray(X0))

    def step(carry, _):
        _, grads = bj.block_value_and_grad(squares)(*carry, A, B)
        updates, state = tx.update(grads, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    assert_close(jax.lax.scan(step, (params, tx.init(params)), length=30)[0][0], remembering_by_hand(30, each))


def test_a_rules_memory_is_stored(tmp_path):
    problem, call = bj.LeastSquares(A, B), {"blocks": LABELS, "tol": 0, "checkpoint": tmp_path / "run"}
    early = bj.solve(problem, X0, rule=REMEMBERING, max_steps=10, **call)
    like = bj.init(X0, blocks=LABELS, rule=REMEMBERING)
    assert_close(bj.resume(problem, bj.load(tmp_path / "run", like), max_steps=20).x, remembering_by_hand(30))
    assert_close(bj.solve(problem, X0, rule=REMEMBERING, max_steps=30, **call).x, remembering_by_hand(30))
    assert early.steps == 10
    edited = bj.Rule(stalest, init=REMEMBERING.init, observe=lambda state, block, norm: observe(state, block, norm**2))
    with pytest.raises(ValueError, match="different `rule`"):
        bj.solve(problem, X0, rule=edited, max_steps=30, **call)


@pytest.mark.parametrize(
    ("memory", "message"),
    [
        ({"init": jnp.zeros}, "needs both functions"),
        ({"init": jnp.zeros, "observe": lambda state, block, norm: None}, "`observe` must return a state with the"),
        ({"init": jnp.zeros, "observe": lambda state, block, norm: norm}, r"shape \(3,\) to .* shape \(\)"),
        ({"init": lambda count: 0, "observe": lambda state, block, norm: norm}, "from int.* to float"),
        ({"init": jax.random.key, "observe": lambda state, block, norm: state}, "must not return a random key"),
        ({"init": jnp.zeros, "observe": lambda state, block: state}, r"observe\(state, block, norm\)"),
    ],
)
def test_a_bad_memory_is_refused(memory, message):
    with pytest.raises(TypeError, match=message):
        bj.init(X0, blocks=3, rule=bj.Rule(lambda key, step, count, state: 0, **memory))

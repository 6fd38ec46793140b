"""Conformance under explicit sharding and inside `shard_map`: every result is that of one device."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import sparse

import badag_jax as bj
from badag_jax import penalties
from tests.helpers import LABELS, X0, A, B, assert_close, squares
from tests.optax.common import train

if jax.device_count() < 2:
    pytest.skip("it needs two devices", allow_module_level=True)

MESH = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Explicit,), devices=jax.devices()[:2])
SPLIT = PartitionSpec("d")
DATA = A[:, :10], B, X0[:10]
ZEROS = np.zeros(10)


def trained(tx, params):
    return train(tx, params, lambda params: jax.tree.map(lambda a: a**3 - 1, params), 7)[0][0]


def own_loop(x):
    def step(state, _):
        block, state = bj.select_block(state)
        return bj.update(state, block, state.x - 1), None

    return jax.lax.scan(step, bj.init(x, method=bj.AutoBAdag(), rule="shuffled"), length=15)[0].x


class Ridge:
    def value(self, x):
        return jnp.sum(x * x) / 2

    def prox(self, x, step):
        return x / (1 + step)


def resumed(A, b):
    first = bj.solve(lambda x: squares(x, A, b), ZEROS, max_steps=10, history=True)
    return bj.resume(lambda x: squares(x, A, b), first.state, max_steps=20).x


SHORT = {"max_steps": 30}
CALLS = {
    "badag": lambda A, b, x: trained(bj.badag(bounds=(-1, 2)), x),
    "badag with everything": lambda A, b, x: trained(
        bj.badag(
            rule="gauss_southwell", blocks=np.arange(10) % 3, weight_decay=0.1, penalty=Ridge(), steps_per_block=2
        ),
        x,
    ),
    "scale_by_badag": lambda A, b, x: trained(optax.chain(bj.scale_by_badag(rule="uniform"), optax.scale(-1)), [A, x]),
    "auto_badag": lambda A, b, x: trained(bj.auto_badag(), {"A": A, "x": x}),
    "injected": lambda A, b, x: trained(optax.inject_hyperparams(bj.badag)(0.3, weight_decay=0.1), [A, x]),
    "traced options": lambda A, b, x: (
        bj.solve(
            squares,
            ZEROS,
            args=DATA[:2],
            method=bj.BAdag(b.std()),
            penalty=penalties.L1(x * x),
            bounds=(x - 1, x + 1),
            key=jax.random.key(1),
            noise=b.var() / 9,
            **SHORT,
        ).x
    ),
    "own loop": lambda A, b, x: own_loop(x),
    "function": lambda A, b, x: bj.solve(squares, ZEROS, args=(A, b), method=bj.LineSearch(0.01), **SHORT).x,
    "closure": lambda A, b, x: resumed(A, b),
    "variables": lambda A, b, x: bj.solve(lambda p: jnp.sum(p[0] ** 4) + jnp.sum(p[1] ** 2), [A, x], **SHORT).x,
    "least squares": lambda A, b, x: bj.sweep(bj.LeastSquares(A, b), ZEROS, seeds=2, noise=0.2, **SHORT).x,
    "sparse": lambda A, b, x: bj.solve(bj.LeastSquares(sparse.csr_array(DATA[0]), b), ZEROS, **SHORT).x,
    "generalized": lambda A, b, x: (
        bj.solve(
            bj.GeneralizedLinear(A, lambda z, b: jnp.sum((z - b) ** 2), args=(b,)),
            ZEROS,
            penalty=penalties.L1(0.1),
            **SHORT,
        ).x
    ),
    "lbfgs": lambda A, b, x: bj.solve(bj.LeastSquares(A, b), x, method=bj.LBFGS(3), bounds=(0, 1), tol=1e-6).x,
    "stochastic": lambda A, b, x: bj.solve(squares, x, args=(A, b), method=bj.Stochastic(), **SHORT).x,
    "gradient": lambda A, b, x: bj.LogisticLSP(A, LABELS).gradient(x),
    "derivative": lambda A, b, x: jax.grad(lambda b: bj.solve(squares, ZEROS, args=(A, b), tol=1e-9).x.sum())(b),
}


def cases(*quick):
    return [pytest.param(name, marks=[pytest.mark.quick] * (name in quick)) for name in CALLS]


@pytest.mark.parametrize("name", cases("badag", "closure"))
def test_conformance_on_either_kind_of_axis(name):
    call = CALLS[name]
    both = [np.stack([a, -a / 2]) for a in DATA]
    alone = jax.jit(call)
    expected = [alone(*(a[shard] for a in both)) for shard in range(2)]
    sharded = jax.device_put(DATA, NamedSharding(MESH, SPLIT))
    with jax.set_mesh(MESH):
        found = jax.jit(call)(*sharded)
        assert all(leaf.sharding.mesh.explicit_axes for leaf in jax.tree.leaves(found))
    assert_close(found, expected[0], 1e-7)

    @jax.shard_map(mesh=MESH, in_specs=SPLIT, out_specs=SPLIT)
    def each(*arrays):
        return jax.tree.map(lambda a: a[None], call(*(a[0] for a in arrays)))

    found = jax.jit(each)(*jax.device_put(both, NamedSharding(MESH, SPLIT)))
    assert_close(found, jax.tree.map(lambda *a: np.stack(a), *expected), 1e-7)


@pytest.mark.quick
def test_calls_from_the_host_under_an_explicit_mesh(tmp_path):
    expected = bj.solve(bj.LeastSquares(*DATA[:2]), DATA[2], **SHORT)
    with jax.set_mesh(MESH):
        matrix, b, x = jax.device_put(DATA, SPLIT)
        sol = bj.solve(bj.LeastSquares(matrix, b), x, history=True, checkpoint=tmp_path / "run.npz", **SHORT)
        assert jax.typeof(sol.x - x).sharding.spec == SPLIT and "MAX_STEPS" in repr(sol)
        runs = bj.sweep(bj.LeastSquares(*DATA[:2]), DATA[2], seeds=3, mesh=MESH, **SHORT)
        tx = bj.badag()
        updates, state = tx.update(x, tx.init(x))
        assert updates.sharding.spec == state.coordinates["root_sum"].sharding.spec == SPLIT
    assert_close([sol.x, np.asarray(runs.x)[0, 2], bj.load(tmp_path / "run.npz").x], [expected.x] * 3)


def test_a_function_may_name_its_shardings_or_leave_them_out():
    def named(x, A, b):
        return jnp.sum((jnp.dot(b, A, out_sharding=PartitionSpec()) - x) ** 2)

    def unnamed(x, A, b):
        return jnp.sum((b @ A - x) ** 2)

    with jax.set_mesh(MESH):
        for fun in (named, unnamed):
            sol = bj.solve(fun, ZEROS, args=jax.device_put(DATA[:2], SPLIT), method=bj.BAdag(5))
            assert_close(sol.x, B @ DATA[0], 1e-4)


def test_sharded_parameters_are_never_gathered():
    with jax.set_mesh(MESH):
        params, tx = jax.device_put({"u": np.ones((64, 50)), "v": np.ones(4000)}, SPLIT), bj.badag()
        assert "all-gather" not in jax.jit(tx.update).lower(params, tx.init(params)).compile().as_text()


def test_shards_that_sum_their_objective_share_one_run():
    def run(keys):
        @jax.shard_map(mesh=MESH, in_specs=(SPLIT, SPLIT, keys), out_specs=PartitionSpec())
        def fit(A, b, key):
            return bj.solve(lambda x: jax.lax.psum(squares(x, A, b), "d"), ZEROS, key=key[0], **SHORT).x

        rows = jax.device_put(DATA[:2], NamedSharding(MESH, SPLIT))
        return jax.jit(fit)(*rows, jax.device_put(np.arange(2), NamedSharding(MESH, keys)))

    assert_close(run(PartitionSpec()), bj.solve(squares, ZEROS, args=DATA[:2], **SHORT).x)
    with pytest.raises(ValueError, match="`problem` is summed over the axes"):
        run(SPLIT)


def test_shards_of_one_model_may_share_the_schedule():
    params, tx = {"u": np.array([0, 0, 1, 2.0]), "v": np.arange(4.0)}, bj.badag()
    state = tx.init(params)
    specs = jax.tree.map(lambda _: PartitionSpec(), state)._replace(coordinates=SPLIT)
    update = jax.shard_map(tx.update, mesh=MESH, in_specs=(SPLIT, specs), out_specs=(SPLIT, specs))
    placed = jax.device_put((params, state), jax.tree.map(lambda spec: NamedSharding(MESH, spec), (SPLIT, specs)))
    assert_close(jax.jit(update)(*placed), tx.update(params, state))

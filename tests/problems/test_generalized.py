import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from scipy import sparse

import badag_jax as bj
from tests import reference
from tests.helpers import LABELS, X0, A, B, assert_close, compilations

TARGETS = np.stack([B, B[::-1]], axis=1)


def half_squares(z, y):
    return jnp.sum((z - y) ** 2) / 2


@pytest.mark.parametrize("convert", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize(("blocks", "rule"), [(4, "cyclic"), (np.arange(11)[:, None] % 3, "gauss_southwell")])
def test_the_blocks_of_a_matrix_are_rows(blocks, rule, convert):
    def gradient(x):
        return (A.T @ (A @ x.reshape(11, 2) - TARGETS)).ravel()

    problem, x0 = bj.GeneralizedLinear(convert(A), half_squares, (TARGETS,)), np.stack([X0, -X0], axis=1)
    rows = reference.split(11, 4) if rule == "cyclic" else [np.arange(k, 11, 3) for k in range(3)]
    entries = [np.arange(22).reshape(11, 2)[row].ravel() for row in rows]
    runs = bj.sweep(problem, x0, seeds=2, blocks=blocks, rule=rule, max_steps=30)
    assert_close(runs.x[0, 1], reference.badag(gradient, x0.ravel(), entries, rule, 30))
    assert_close((problem.value(x0), problem.gradient(x0)), (half_squares(A @ x0, TARGETS), gradient(x0)))


@pytest.mark.parametrize("method", [bj.Accelerated(), bj.LineSearch()], ids=repr)
@pytest.mark.usefixtures("four_devices")
def test_rows_sharded_over_devices(method):
    rows = NamedSharding(jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"))
    X, y = jax.device_put((A[:28], B[:28]), rows)
    sol = bj.solve(bj.GeneralizedLinear(X, half_squares, (y,)), X0, method=method)
    assert_close(sol.x, np.linalg.lstsq(A[:28], B[:28])[0], 1e-5)


def test_the_loss_is_read_afresh_and_new_data_compiles_nothing():
    y = B.copy()
    problem = bj.GeneralizedLinear(A, lambda z: half_squares(z, y))
    bj.solve(problem, X0)
    bj.solve(bj.GeneralizedLinear(A, half_squares, (y,)), X0)
    y *= 2
    with compilations() as compiled:
        sol, other = bj.solve(problem, X0), bj.solve(bj.GeneralizedLinear(2 * A, half_squares, (y,)), X0)
    assert not compiled
    assert_close((sol.x, 2 * other.x), [np.linalg.lstsq(A, y)[0]] * 2, 1e-5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: bj.solve(bj.GeneralizedLinear(A, jnp.square), X0), TypeError, "`loss` must return one real number"),
        (lambda: bj.GeneralizedLinear(A, "poisson"), TypeError, "`loss` must be a function"),
        (lambda: bj.GeneralizedLinear(A, half_squares, B), TypeError, "`args` must be a tuple"),
        (lambda: bj.solve(bj.GeneralizedLinear(A, jnp.sum), np.ones((2, 11))), ValueError, r"\(11, outputs\)"),
        (
            lambda: bj.solve(bj.GeneralizedLinear(A, jnp.sum), np.ones((11, 2)), blocks=np.arange(2)),
            ValueError,
            "`blocks` cut a row",
        ),
        (
            lambda: bj.resume(bj.GeneralizedLinear(A, jnp.sum), bj.init(np.ones((11, 2)), blocks=4)),
            ValueError,
            "`blocks` cut a row",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.quick
@pytest.mark.parametrize("softplus", [jax.nn.softplus, lambda t: jnp.logaddexp(0, t)])
def test_a_logistic_loss_takes_the_plain_loops_steps(softplus):
    problem = bj.GeneralizedLinear(A, lambda z: jnp.mean(softplus(-LABELS * z)))
    value, gradient = reference.logistic(A, LABELS, 0, 1)
    sol = bj.solve(problem, X0, max_steps=30)
    assert_close(
        (sol.x, sol.value), (reference.badag(gradient, X0, reference.split(11, 10), "cyclic", 30), value(sol.x))
    )

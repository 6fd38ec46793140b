import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import badag_jax as bj
from tests.helpers import LABELS, X0, A, B, as_tree, assert_close, assert_identical, bowl, output_of, python, squares

BITS = (A > 0).astype(float)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "list": lambda a: a.tolist(),
    "pandas": lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a, index=np.arange(len(a))[::-1]),
    "nullable": lambda a: pd.DataFrame(a).convert_dtypes() if a.ndim == 2 else pd.Series(a).convert_dtypes(),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=0)[::2],
    "read-only": read_only,
    "big-endian": lambda a: a.astype(">f8"),
    "boolean": lambda a: a.astype(bool),
    "uint8": lambda a: a.astype(np.uint8),
    "jax integers": lambda a: jnp.asarray(a, int),
    "masked": np.ma.masked_invalid,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_array_gives_the_same_result(form, either_precision):
    def results(convert):
        X, y, x0 = convert(BITS), convert(BITS[:, 0] * BITS[:, 1]), convert(BITS[0])
        problems = [(bj.LeastSquares(X, y), x0), (bj.LogisticLSP(X, y), x0)]
        problems += [(bj.HuberNMF(X), (convert(BITS[:, :2]), convert(BITS[:2])))]
        return [bj.solve(problem, start, max_steps=30).x for problem, start in problems]

    assert_identical(results(FORMS[form]), results(np.asarray))


def test_columns_and_labels_of_any_type():
    assert_identical(bj.LeastSquares(A, B[:, None]), bj.LeastSquares(A, B))
    words = np.where(LABELS > 0, "yes", "no")
    for y in (words, words.tolist(), pd.Series(words), pd.Categorical(words), LABELS[:, None], LABELS > 0, LABELS + 8):
        assert_identical(bj.LogisticLSP(A, y).gradient(X0), bj.LogisticLSP(A, LABELS).gradient(X0))


def test_args_may_be_frames_strings_and_shapes():
    def fun(x, frame, target, size, kind):
        assert kind == "squares"
        return squares(x[:size], frame, target)

    sol = bj.solve(fun, X0, args=(pd.DataFrame(A), B.astype(">f8"), 11, "squares"), max_steps=30)
    assert_close(sol.x, bj.solve(squares, X0, args=(A, B), max_steps=30).x)


def test_scalars_empty_leaves_and_none():
    sol = bj.solve(
        bowl, {"float": 3.0, "other": -2.0, "empty": np.zeros((0, 3)), "none": None, "list": [4, 5]}, bounds=(-9, 9)
    )
    assert sol.status == bj.Status.CONVERGED and sol.x["empty"].shape == (0, 3) and sol.x["none"] is None
    assert_close(sol.x, np.ones(4), 1e-4)
    assert "3 blocks" in repr(sol)


@pytest.mark.parametrize("problem", ["function", "least squares", "logistic"])
def test_float32_parameters_keep_their_dtype_beside_float64_data_and_bounds(problem):
    problem, args = {
        "function": (squares, (A, B)),
        "least squares": (bj.LeastSquares(A, B), ()),
        "logistic": (bj.LogisticLSP(A, LABELS), ()),
    }[problem]
    single, double = (
        bj.solve(problem, x0, args=args, bounds=(np.full(11, -0.1), 0.7), max_steps=30) for x0 in (np.float32(X0), X0)
    )
    assert single.x.dtype == np.float32 and np.float64(single.x).min() >= -0.1
    assert_close(single.x, double.x, 1e-4)


def test_leaves_of_different_dtypes_keep_them():
    x0 = {"half": jnp.zeros(3, jnp.bfloat16), "single": np.zeros(2, np.float32), "double": np.zeros(2)}
    sol = bj.solve(bowl, x0, blocks=2, noise=0.1, tol=2e-2)
    assert sol.status == bj.Status.CONVERGED
    assert jax.tree.map(lambda a: a.dtype, sol.x) == jax.tree.map(lambda a: a.dtype, x0)


@pytest.mark.parametrize("method", [bj.BAdag(), bj.AutoBAdag(), bj.Accelerated(), bj.LineSearch()])
def test_complex_variables(method):
    target = np.array([1 + 2j, -3j])
    assert_close(
        bj.solve(lambda z: jnp.sum(jnp.abs(z - target) ** 2), np.zeros(2, complex), method=method).x, target, 1e-4
    )


@pytest.mark.quick
def test_equal_bounds_fix_a_coordinate(either_precision):
    sol = bj.solve(bowl, np.zeros(3, np.float32), bounds=([0.1, -5, 2], [0.1, 5, 2]))
    assert sol.status == bj.Status.CONVERGED and sol.x[0] == np.float32(0.1) and sol.x[2] == 2


def test_a_problem_does_not_follow_later_writes_to_its_data():
    data = np.tile(A, (40, 1))
    problem = bj.LeastSquares(data, np.tile(B, 40))
    data[:] = 0
    assert_close(problem.value(X0), 40 * squares(X0, A, B))


def with_entry(array, value):
    array = array.copy()
    array.flat[3] = value
    return array


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"x0": with_entry(X0, np.nan)}, ValueError, "`x0` contains NaN"),
        ({"x0": {"a": "text"}}, TypeError, r"`x0\['a'\]`"),
        ({"x0": {}}, ValueError, "`x0` has no coordinates"),
        ({"x0": {"w": jnp.ones(2), "count": jnp.int32(0)}}, TypeError, "count.*nnx.Param"),
        ({"bounds": (1, 0)}, ValueError, "`bounds`.*lo > hi"),
        ({"bounds": (np.inf, None)}, ValueError, "`bounds`"),
        ({"bounds": (np.nan, 1)}, ValueError, "`bounds` contain NaN"),
        ({"bounds": (np.zeros(3), 1)}, ValueError, "`bounds` of shape"),
        ({"bounds": ({"a": 0}, 1)}, ValueError, "`bounds` must be a pytree prefix"),
        ({"bounds": 1}, TypeError, "`bounds` must be a pair"),
        ({"x0": [0, 2], "bounds": [(0, 1), (2, 3)]}, ValueError, "`bounds`.*SciPy"),
        ({"x0": [0, 2], "bounds": ((0, None), (None, 3))}, ValueError, "`bounds`.*SciPy"),
        ({"x0": [0, 2], "bounds": [[2, 3], [0, 1]]}, ValueError, "`bounds`.*SciPy"),
        ({"x0": [0], "bounds": [(0, 1)]}, TypeError, "`bounds`.*SciPy"),
        ({"bounds": [(0, None)] * 11}, TypeError, "`bounds`.*SciPy"),
        ({"bounds": np.tile([0, 1], (11, 1))}, TypeError, "`bounds`.*SciPy"),
        ({"bounds": optimize.Bounds(0, 1)}, TypeError, "bounds.lb, bounds.ub"),
        ({"rtol": -1e-3}, ValueError, "`rtol`"),
        ({"rtol": np.inf}, ValueError, "`rtol`"),
        ({"rtol": np.nan}, ValueError, "`rtol`"),
        ({"blocks": 12}, ValueError, r"`blocks`.*\(11\)"),
        ({"blocks": 0}, ValueError, "`blocks`"),
        ({"blocks": 2.5}, TypeError, "`blocks`"),
        ({"blocks": "rows"}, ValueError, "`blocks`"),
        ({"blocks": [0, 1]}, ValueError, "`blocks` labels of shape"),
        ({"blocks": X0}, TypeError, "`blocks` labels"),
        ({"x0": as_tree(X0), "blocks": {"a": 0, "b": "x", "c": 1}}, TypeError, "`blocks` mixes"),
        ({"x0": as_tree(X0), "blocks": {"a": 0}}, ValueError, "`blocks` must be a pytree prefix"),
        ({"rule": "greedy"}, ValueError, "`rule`.*'cyclic', 'uniform', 'shuffled', 'gauss_southwell'"),
        ({"method": bj.BAdag}, TypeError, "`method`"),
        ({"noise": -0.1}, ValueError, "`noise`"),
        ({"noise": [0.1, 0.2]}, TypeError, "`noise`"),
        ({"tol": np.nan}, ValueError, "`tol`"),
        ({"max_steps": -1}, ValueError, "`max_steps`"),
        ({"max_steps": 10**10}, ValueError, "`max_steps`"),
        ({"check_every": 0}, ValueError, "`check_every`"),
        ({"key": 1.5}, TypeError, "`key`"),
        ({"args": A}, TypeError, "`args` must be a tuple"),
        ({"time_limit": -1}, ValueError, "`time_limit`"),
        ({"problem": 3}, TypeError, "`problem`"),
        ({"problem": bj.LeastSquares}, TypeError, "`problem` is the class"),
        ({"problem": lambda x: x}, TypeError, "`problem` must return one real number"),
        ({"problem": bj.GradientOracle(lambda x, key: x[:2])}, ValueError, "grad_fn"),
        ({"problem": bj.LeastSquares(A, B), "x0": X0[:5]}, ValueError, r"`x0` must have shape \(11,\)"),
        ({"problem": bj.LeastSquares(A, B), "args": (1,)}, TypeError, "`args`"),
        ({"problem": bj.HuberNMF(BITS)}, TypeError, r"`x0` must be a pair"),
        ({"problem": bj.HuberNMF(BITS), "x0": (BITS, BITS)}, ValueError, r"`x0` must be \(W, H\)"),
    ],
)
def test_bad_arguments_of_solve(options, error, message):
    with pytest.raises(error, match=message):
        bj.solve(**{"problem": bowl, "x0": X0} | options)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: bj.BAdag(varsigma=0), ValueError, "`varsigma` must be positive"),
        (lambda: bj.BAdag(-1), ValueError, "`learning_rate`"),
        (lambda: bj.AutoBAdag(1), ValueError, "`momentum`"),
        (lambda: bj.LineSearch("big"), ValueError, "`first_step`"),
        (lambda: bj.LeastSquares(with_entry(A, np.nan), B), ValueError, "`A` contains NaN"),
        (lambda: bj.LeastSquares(sparse.csr_array(with_entry(A, np.inf)), B), ValueError, "`A` contains"),
        (lambda: bj.LeastSquares(np.ma.masked_less(A, 0), B), ValueError, "`A` contains NaN"),
        (lambda: bj.LeastSquares(A, B[1:]), ValueError, "`b` must have one entry per row"),
        (lambda: bj.LeastSquares(B, B), ValueError, "`A` must be a matrix"),
        (lambda: bj.LeastSquares([[1, 2], [3]], [1, 2]), TypeError, "`A` must be a rectangular"),
        (lambda: bj.LeastSquares(pd.DataFrame({"a": ["x"], "b": [1]}), [1]), TypeError, "`A`"),
        (lambda: bj.LeastSquares(A + 1j, B), TypeError, "`A` must be real"),
        (lambda: bj.LeastSquares(A, B, sample_weight=B), ValueError, "`sample_weight` must not be negative"),
        (lambda: bj.LogisticLSP(A, np.arange(30) % 3), ValueError, "`y` must have exactly two classes, not 3"),
        (lambda: bj.LogisticLSP(A, np.ones(30)), ValueError, "`y` must have exactly two classes, not 1"),
        (lambda: bj.LogisticLSP(A, with_entry(np.ones(30), np.nan)), ValueError, "`y` contains NaN"),
        (lambda: bj.LogisticLSP(A, pd.Series(["a"] * 29 + [None], dtype="string")), ValueError, "`y` contains NaN"),
        (lambda: bj.HuberNMF(A), ValueError, "`X` has negative entries"),
        (lambda: bj.HuberNMF(np.full((2, 2), np.nan)), ValueError, "`X` has no entry"),
        (lambda: bj.HuberNMF(BITS, weights=np.ones(4)), ValueError, "`weights` of shape"),
        (lambda: bj.sweep(bowl, X0, noise=[0.1, -0.1]), ValueError, "`noise`"),
        (lambda: bj.sweep(bowl, X0, seeds=[]), ValueError, "`seeds`"),
        (lambda: bj.sweep(bowl, X0, seeds=[0.5]), TypeError, "`seeds`"),
        (lambda: bj.sweep(bowl, X0, batch_size=0), ValueError, "`batch_size`"),
        (lambda: bj.resume(bj.LeastSquares(A, B), bj.init(X0[:4])), ValueError, "shape"),
    ],
)
def test_other_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_scipys_pairs_convert_as_the_message_says_and_are_refused_where_they_are_ambiguous():
    pairs = [(2, None), (None, 0), (0, 5)]
    assert_close(bj.solve(bowl, np.zeros(3), bounds=tuple(map(list, zip(*pairs, strict=True)))).x, [2, 0, 1], 1e-4)
    for ambiguous in ([[0, 1], [2, 3]], [[0, None], [0, None]], [[None, 1], [None, 2]], [[0, 0], [1, 1]]):
        with pytest.raises(ValueError, match="two ways.*SciPy"):
            bj.init([9, 9], bounds=ambiguous)
    for bounds in (([0, 1], [2, 3]), [[1, 0], [2, 3]], [[0, 2], [2, 3]]):
        assert bj.init([9, 9], bounds=bounds).x.tolist() == [2, 3]


def test_data_too_large_for_float32_is_named(without_x64):
    with pytest.raises(ValueError, match="`A` has entries too large for float32"):
        bj.LeastSquares(1e60 * A, B)


@pytest.mark.slow
def test_importing_changes_no_setting_and_loads_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import badag_jax, badag_jax.experiments, badag_jax.theory;"
        "print(all(jax.config.values[name] == value for name, value in before.items()),"
        "{'sklearn', 'matplotlib', 'pandas', 'pooch', 'flax'} & set(sys.modules))"
    )
    assert output_of(python("-c", script)).split() == ["True", "set()"]


class Polynomial(eqx.Module):
    weights: jax.Array
    degree: int = 2
    epsilon: float = 1e-3


@pytest.mark.parametrize(
    ("x0", "named"),
    [
        (Polynomial(jnp.ones(2)), "x0.degree"),
        ({"model": Polynomial(np.ones(2)), "bias": 0.0}, "x0['model'].degree"),
        ({"w": jnp.ones(2), "layers": 3}, "x0['layers']"),
    ],
)
def test_a_models_python_numbers_are_refused(x0, named):
    with pytest.raises(TypeError, match=f"`{re.escape(named)}`.*eqx.filter"):
        bj.init(x0)


def test_plain_numbers_are_starting_values():
    assert_close(bj.init((1, 2.0)).x, [1, 2])
    assert_close(bj.init(eqx.filter(Polynomial(jnp.ones(2)), eqx.is_inexact_array)).x, [1, 1])


@pytest.mark.parametrize(
    ("function", "wrap"),
    [
        (lambda x: (jnp.sum((x - 1) ** 2), {"aux": x}), lambda function: function),
        (lambda x, key: jax.value_and_grad(lambda x: jnp.sum((x - 1) ** 2))(x), bj.GradientOracle),
        (lambda x, key: (x - 1, jnp.sum(x)), bj.GradientOracle),
    ],
)
def test_two_results_are_refused_with_a_wrapper_that_works(function, wrap):
    with pytest.raises((TypeError, ValueError), match="wrap") as caught:
        bj.solve(wrap(function), np.zeros(2))
    wrapper = eval(re.search(r"`(lambda .*?)`", str(caught.value))[1], {"fun": function})
    np.testing.assert_allclose(bj.solve(wrap(wrapper), np.zeros(2)).x, 1, atol=1e-4)


@pytest.mark.parametrize(
    ("made", "name"),
    [
        (bj.LeastSquares(np.eye(2), [1.0, 2.0]), "b"),
        (bj.LogisticLSP(np.eye(2), [0, 1]), "lam"),
        (bj.HuberNMF(np.ones((2, 2))), "rho"),
        (bj.HuberNMF(np.ones((2, 2))), "X"),
        (bj.BAdag(), "lr"),
        (bj.penalties.L1(0.1), "strength"),
    ],
)
def test_what_is_built_cannot_be_changed(made, name):
    with pytest.raises(AttributeError, match=f"immutable: build a new one to change `{name}`"):
        setattr(made, name, 3.0)

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.fft

import badag_jax as bj
from badag_jax import experiments as ex
from tests import reference
from tests.helpers import X0, A, B, assert_close, flatten

SHAPES = [(1000, 500), (500, 500), (500, 1000)] * 2 + [(500, 1000)] * 2
SHAPES += [(1024, 2048), (300, 2048), (600, 2560), (128, 128), (1024, 1024), (256, 1024)]


def test_the_fourteen_problems():
    made = {name: ex.least_squares_problem(name) for name in ex.MATRICES}
    assert [A.shape for A, _, _ in made.values()] == SHAPES
    np.testing.assert_allclose(made["dct"][1], scipy.fft.dct(made["dct"][2], norm="ortho")[:500], atol=1e-10)
    _, b, x = made["sparco3"]
    np.testing.assert_allclose(b, scipy.fft.idct(x[:1024], norm="ortho") + x[1024:], atol=1e-10)
    assert (x[4], x[12]) == pytest.approx((4 * 512**0.5, 2 * 512**0.5))
    assert [np.count_nonzero(made[f"sparco{n}"][2]) for n in (3, 5, 7, 9, 11)] == [122, 63, 20, 12, 32]
    np.testing.assert_allclose(made["sparco7"][0] @ made["sparco7"][0].T, np.eye(600), atol=1e-10)
    assert made["sparco9"][1][[11, 12, 30, 31, 32]] == pytest.approx([0, 4, -2, 0.5, 3])
    assert np.linalg.norm(made["sparco10"][0], axis=0) == pytest.approx(1)
    assert [np.mean(made[name][0] == 0) for name in ("sparse_tall", "bernoulli")] == pytest.approx([0.5, 0.5], abs=0.01)


def test_a_profile_by_hand():
    tau, shares = ex.performance_profile({"a": [1, 10, np.nan, 0, np.inf], "b": [3, 5, 7, 0, np.inf]})
    assert tau.tolist() == [1, 2, 3]
    assert shares["a"].tolist() == [0.4, 0.6, 0.6] and shares["b"].tolist() == [0.6, 0.6, 0.8]
    assert ex.performance_profile({"a": [np.inf]})[1]["a"].tolist() == [0]
    with pytest.raises(ValueError, match="`costs`"):
        ex.performance_profile({"a": [1], "b": [1, 2]})


@pytest.mark.parametrize(("method", "slack"), [(bj.BAdag(), 1.2), (bj.LineSearch(), 21.2)])
def test_a_budget_is_used_up_and_not_exceeded(method, slack):
    sol = ex.solve_within(500, bj.LeastSquares(A, B), X0, method=method, tol=0, noise=0.1)
    assert 500 - slack < ex.cost(sol) <= 500
    assert_close(sol.x, bj.solve(bj.LeastSquares(A, B), X0, method=method, tol=0, noise=0.1, max_steps=sol.steps).x)


def test_multiplicative_updates_equal_numpy_and_descend():
    X, (W, H) = np.abs(A), (np.abs(A[:, :2]), np.abs(A[:2]))
    x, values = ex.multiplicative_updates(bj.HuberNMF(X, 0.3, 0.1, 0.2), (W, H), 20, history=True)
    assert_close(ex.multiplicative_updates(bj.HuberNMF(X, 0.3, 0.1, 0.2), (W, H), 20), x)
    for _ in range(20):
        Q = np.minimum(1, 0.3 / np.abs(X - W @ H))
        W = W * ((Q * X) @ H.T) / ((Q * (W @ H)) @ H.T + 0.2 * W)
        Q = np.minimum(1, 0.3 / np.abs(X - W @ H))
        H = H * (W.T @ (Q * X)) / (W.T @ (Q * (W @ H)) + 0.4 * H)
    assert_close((x, values[-1]), ((W, H), reference.huber_nmf(X, 2, 0.3, 0.1, 0.2)[0](np.asarray(flatten((W, H))))))
    assert len(values) == 21 and (np.diff(values) < 0).all()


def test_scale_and_split():
    X = np.column_stack([np.arange(10, 21), np.full(11, 3)])
    train, y_train, test, y_test = ex.scale_and_split(X, np.arange(11))
    assert (len(train), len(test)) == (8, 3)
    assert_close(np.vstack([train, test]), np.column_stack([np.append(y_train, y_test) / 10, np.zeros(11)]))


def test_plots_draw_the_data():
    runs = bj.sweep(bj.LeastSquares(A, B), X0, seeds=3, noise=[0, 0.5], history=True)
    figure = ex.plot_convergence({"ours": runs})
    assert [axes.get_title() for axes in figure.axes] == ["noise δ = 0", "noise δ = 0.5"]
    line = figure.axes[1].lines[0].get_ydata()
    assert_close((line[3], line[-1]), (np.median(runs.history.optimality[1, :, 3]), np.median(runs.optimality[1])))
    assert ex.plot_profiles({"one": {"a": [1, 4], "b": [2, np.inf]}}).axes[0].lines[1].get_ydata().tolist() == [
        0,
        0.5,
        0.5,
    ]
    images = np.arange(18.0).reshape(3, 2, 3)
    np.testing.assert_array_equal(
        ex.plot_images({"x": images}, columns=2).axes[0].images[0].get_array()[3:, :3], images[2]
    )
    with pytest.raises(ValueError, match="history=True"):
        ex.plot_convergence(runs._replace(history=None))
    plt.close("all")

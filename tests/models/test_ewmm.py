"""`EWMM` against cvxpy and scikit-learn on the full weighted problem."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special
from sklearn.covariance import graphical_lasso

import jaxew as jx
from jaxew import losses, penalties
from tests.samples import nan

g = np.random.default_rng(1)
T, HALFLIFE, TIMES = 60, 12.0, (7, 59)
X = g.normal(size=(T, 4))
Y = X @ [1.0, -0.6, 0.0, 0.1] + 0.5 * g.standard_t(4, T)
SIGNS = np.where(X @ [1.0, -0.6, 0.0, 0.1] + g.logistic(size=T) > 0, 1.0, -1.0)
COUNTS = g.poisson(np.exp(1 + 0.3 * X[:, 0])).astype(float)
LABELS = np.r_[0, 1, 2, 3, g.choice(4, T - 4, p=[0.5, 0.3, 0.15, 0.05])]
CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)
LASSO = jx.EWMM(losses.Square(), HALFLIFE, penalties.Lasso(0.3))


def weights(t, halflife=HALFLIFE):
    raw = 0.5 ** (np.arange(t, -1, -1) / halflife)
    return raw / raw.sum()


def solved(objective, shape, **options):
    theta = cp.Variable(shape, **options)
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
    cp.Problem(cp.Minimize(objective(theta))).solve(cp.CLARABEL, **tolerances)
    return theta.value


# Each with its cvxpy twin.
PENALTIES = {
    "none": (None, lambda b: 0),
    "ridge": (penalties.Ridge(0.2), lambda b: 0.2 * cp.sum_squares(b)),
    "lasso": (penalties.Lasso(0.1), lambda b: 0.1 * cp.norm1(b)),
    "nonnegative": (penalties.NonNegative(), lambda b: cp.transforms.indicator([b >= 0])),
    "laplacian": (penalties.Laplacian(CHAIN, 0.3), lambda b: 0.3 * cp.sum_squares(cp.diff(b))),
}
LOSSES = {
    "square": (losses.Square(), Y, lambda y, fit: cp.square(y - fit)),
    "huber": (losses.Huber(0.5), Y, lambda y, fit: cp.huber(y - fit, 0.5)),
    "pinball": (losses.Pinball(0.3), Y, lambda y, fit: cp.maximum(0.3 * (y - fit), 0.7 * (fit - y))),
    "logistic": (losses.Logistic(), SIGNS, lambda y, fit: cp.logistic(-cp.multiply(y, fit))),
    "poisson": (
        losses.Likelihood(jx.Regression(jx.Poisson())),
        COUNTS,
        lambda y, fit: cp.exp(fit) - cp.multiply(y, fit),
    ),
}
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def thetas(model, y, x=None):
    with jax.enable_x64(True):
        return np.asarray(model.filter(y, x=x).theta)


@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        *(("square", penalty) for penalty in PENALTIES),
        ("huber", "none"),
        ("huber", "lasso"),
        ("pinball", "none"),
        ("pinball", "lasso"),
        ("logistic", "ridge"),
        ("poisson", "nonnegative"),
    ],
)
def test_a_regression_equals_cvxpy(loss, penalty):
    (ours, y, each), (our_penalty, extra) = LOSSES[loss], PENALTIES[penalty]
    path = thetas(jx.EWMM(ours, HALFLIFE, our_penalty, memory=T), y, X)
    for t in TIMES:
        exact = solved(lambda b, t=t: weights(t) @ each(y[: t + 1], X[: t + 1] @ b) + extra(b), 4)
        assert_allclose(path[t], exact, atol=1e-5)
        assert_array_equal(path[t] == 0, np.abs(exact) < 1e-7)
    if penalty == "none":
        assert np.isnan(path[:3]).all() and np.isfinite(path[3:]).all()
    else:
        assert np.isfinite(
            path[3 * (loss == "poisson" or penalty == "nonnegative") + 2 * (penalty == "laplacian") :]
        ).all()
    if penalty in ("lasso", "nonnegative"):
        assert (path[TIMES, :] == 0).any()


def test_locations():
    gappy = np.where(np.arange(T) % 7 == 3, nan, Y)
    assert_allclose(
        thetas(jx.EWMM(losses.Square(), HALFLIFE), gappy), pd.Series(gappy).ewm(halflife=HALFLIFE).mean()
    )
    path = thetas(jx.EWMM(losses.Pinball(0.3), HALFLIFE, memory=T), gappy)
    for t in range(T):
        seen = ~np.isnan(gappy[: t + 1])
        assert path[t] == np.quantile(Y[: t + 1][seen], 0.3, weights=weights(t)[seen], method="inverted_cdf")


@pytest.mark.parametrize("penalty", ["none", "ridge", "laplacian"])
def test_a_probability_mass_equals_cvxpy(penalty):
    ours, extra = PENALTIES[penalty]
    path = thetas(jx.EWMM(losses.Categorical(4), HALFLIFE, ours), LABELS)
    for t in TIMES:
        shares = weights(t) @ np.eye(4)[LABELS[: t + 1]]
        exact = solved(lambda b, p=shares: cp.log_sum_exp(b) - p @ b + extra(b) + cp.square(cp.sum(b)), 4)
        assert_allclose(path[t], exact, atol=1e-5)
    assert np.isnan(path[:3]).all() == (penalty == "none")


def test_a_laplacian_may_be_given_for_its_edges():
    laplacian = np.diag(CHAIN.sum(axis=1)) - CHAIN
    models = (
        jx.EWMM(losses.Categorical(4), HALFLIFE, penalties.Laplacian(m, 0.3)) for m in (CHAIN, laplacian)
    )
    assert_allclose(*(thetas(model, LABELS) for model in models), atol=1e-12)


def test_a_family_with_a_penalty():
    y = np.exp(Y / 2)
    path = thetas(jx.EWMM(losses.Likelihood(jx.Gamma()), HALFLIFE, penalties.Ridge(0.01)), y)
    plain = thetas(jx.EWMM(losses.Likelihood(jx.Gamma()), HALFLIFE), y)
    for t in TIMES:
        logs, mean = weights(t) @ np.log(y[: t + 1]), weights(t) @ y[: t + 1]
        for (shape, minus_rate), ridge in ((path[t], 0.01), (plain[t], 0.0)):
            slopes = special.digamma(shape) - np.log(-minus_rate) - logs, -shape / minus_rate - mean
            assert_allclose(slopes, [-2 * ridge * shape, -2 * ridge * minus_rate], atol=1e-10)
    assert np.isnan(plain[0]).all() and np.isfinite(path).all()


def test_precision_matrices_equal_cvxpy():
    y = X @ np.triu(np.full((4, 4), 0.5))
    plain = thetas(jx.EWMM(losses.Precision(), HALFLIFE), y)
    sparse = thetas(jx.EWMM(losses.Precision(), HALFLIFE, penalties.OffDiagonalLasso(0.15)), y)
    assert np.isnan(plain[:3]).all() and np.isfinite(sparse).all() and (sparse[-1] == 0).any()
    for t in TIMES:
        covariance = (y[: t + 1].T * weights(t)) @ y[: t + 1]
        assert_allclose(plain[t], np.linalg.inv(covariance), rtol=1e-9)
        exact = solved(
            lambda b, s=covariance: (
                cp.trace(s @ b) - cp.log_det(b) + 0.15 * cp.sum(cp.abs(b - cp.diag(cp.diag(b))))
            ),
            (4, 4),
            symmetric=True,
        )
        assert_allclose(sparse[t], exact, atol=1e-5, rtol=1e-5)


def test_ten_industries_equal_the_graphical_lasso(paper_data):
    returns = paper_data("french_10_industry_daily.csv")["2020-01-02":"2024-01-31"]
    path = jx.fit(jx.EWMM(losses.Precision(), 63, penalties.OffDiagonalLasso(0.5)), returns).filter().theta
    assert path.shape == (1027, 10, 10) and np.isfinite(path).all()
    for t in (30, 55, 500, 1026):
        y = returns.to_numpy()[: t + 1]
        exact = graphical_lasso((y.T * weights(t, 63)) @ y, 0.5, tol=1e-7, enet_tol=1e-12, max_iter=1000)[1]
        assert_allclose(path[t], exact, atol=1e-6)
        assert_array_equal(path[t] == 0, exact == 0)


def lognormals():
    """The data of the paper's section 5.2."""
    t = np.arange(1, 2001)
    mean = -0.17 * np.sin(2 * np.pi * t / 2100) + 0.23 * np.cos(2 * np.pi * t / 1500)
    spread = np.abs(-0.12 * np.sin(2 * np.pi * t / 1100) + 0.13 * np.cos(2 * np.pi * t / 1700))
    return np.exp(np.random.default_rng(0).normal(mean, spread))


def quantile_error(path, y, q):
    steps = np.arange(1, len(y), 5)
    exact = [np.quantile(y[: i + 1], q, weights=weights(i, 100), method="inverted_cdf") for i in steps]
    return np.sqrt(np.mean((path[steps] - exact) ** 2))


@pytest.mark.parametrize("shift", [0, 100, 1e9])
@pytest.mark.parametrize("q", [0.15, 0.5, 0.85])
def test_the_papers_quantiles(q, shift):
    y = lognormals() + shift
    assert quantile_error(thetas(jx.EWMM(losses.Pinball(q), 100), y), y, q) < 0.02


def test_the_papers_own_sampling_errs_as_it_does_in_numpy():
    y, q, g = lognormals(), 0.15, np.random.default_rng(1)
    path = [y[0]]

    def loss(theta, rows, weight):
        return np.maximum(q * (y[rows] - theta), (q - 1) * (y[rows] - theta)) @ weight[rows]

    for i in range(1, len(y)):
        last, weight, edge = path[-1], weights(i, 100), max(0, i - 100)
        moves = fifth(last) * g.normal(size=10)
        a, b, _ = np.polyfit(moves, loss(last + moves[:, None], slice(max(0, i - 400), edge), weight), 2)
        grid = np.linspace(-0.3, 0.3, 601)
        totals = loss(last + grid[:, None], slice(edge, i + 1), weight) + max(a, 0) * grid**2 + b * grid
        path.append(last + grid[totals.argmin()])
    model = jx.EWMM(losses.Pinball(q), 100, tail_length=300, tail_samples=10, tail_spread=fifth)
    expected = quantile_error(np.array(path), y, q)
    assert quantile_error(thetas(model, y), y, q) == pytest.approx(expected, rel=0.25)
    # That rule depends on the origin of the data, and the default spread does not.
    assert quantile_error(thetas(model, y + 100), y + 100, q) > 2 * expected
    model = jx.EWMM(losses.Pinball(q), 100, tail_length=300, tail_samples=10)
    assert_allclose(thetas(model, y + 100)[20:] - 100, thetas(model, y)[20:], atol=1e-6)


def fifth(theta):
    return abs(theta) / 5


@pytest.mark.parametrize(
    "tail",
    [{}, {"tail_samples": 20}, {"tail_spread": 0.3}, {"tail_samples": 15, "tail_spread": fifth}],
    ids=range(4),
)
@pytest.mark.parametrize("length", [0, 12])
def test_a_fitted_tail_of_a_quadratic_loss_is_exact_over_its_length(tail, length):
    model = jx.EWMM(lambda theta, y, x: (y - x @ theta) ** 2, HALFLIFE, memory=9, tail_length=length, **tail)
    found = thetas(model, Y, X)
    root = np.sqrt(weights(9 + length))
    exact = np.linalg.lstsq(X[-len(root) :] * root[:, None], Y[-len(root) :] * root)[0]
    assert_allclose(found[-1], exact, atol=0.03 if length else 1e-8)


def test_the_papers_logistic_regression():
    g, t = np.random.default_rng(0), np.arange(1, 2001)[:, None]
    truth = np.sin(2 * np.pi * t / 4000) * [0.17, 0.23, -0.12] + np.cos(2 * np.pi * t / 6000) * [
        0.13,
        -0.11,
        -0.19,
    ]
    x = g.normal(truth)
    y = np.sign((x * truth).sum(axis=1) + g.normal(0, 0.1, 2000))
    path = thetas(jx.EWMM(losses.Logistic(), 150, penalties.Ridge(0.5)), y, x)
    for i in (200, 700, 1999):
        rows = y[: i + 1, None] * x[: i + 1]
        exact = optimize.root(
            lambda b, r=rows, i=i: b - (weights(i, 150) * special.expit(-r @ b)) @ r, np.zeros(3)
        ).x
        assert np.linalg.norm(path[i] - exact) < 0.005 * np.linalg.norm(exact)


@pytest.mark.parametrize("loss", [losses.Huber(0.5), losses.Pinball(0.15)], ids=["huber", "pinball"])
def test_a_fitted_tail_follows_a_regression_through_a_jump(loss):
    g = np.random.default_rng(2)
    x = np.c_[np.ones(400), 1000 * g.normal(size=400)]
    y = x @ [5.0, 0.002] + g.standard_t(3, 400) + 40 * (np.arange(400) > 150)
    y[60] = 1e6
    exact, close = (thetas(jx.EWMM(loss, 25, memory=memory), y, x) * [1, 1000] for memory in (400, None))
    settled = np.r_[40:150, 280:400]
    assert np.isfinite(close[1:]).all() and (np.abs(close[40:, 0] - 25) < 30).all()
    assert np.sqrt(np.mean((close - exact)[settled] ** 2)) < 0.15


def logistic(y, x, theta):
    return jnp.logaddexp(0.0, -y * (x @ theta))


def pinball(theta, y, x):
    return jnp.maximum(0.3 * (y - x @ theta), 0.7 * (x @ theta - y))


def ridge(theta):
    return 0.2 * theta @ theta


def lasso(theta):
    return 0.3 * jnp.abs(theta).sum()


def shrink(theta, step):
    return jnp.sign(theta) * jnp.maximum(jnp.abs(theta) - 0.3 * step, 0.0)


@pytest.mark.parametrize(
    ("own", "ours", "y"),
    [
        (
            jx.EWMM(logistic, HALFLIFE, ridge),
            jx.EWMM(losses.Logistic(), HALFLIFE, penalties.Ridge(0.2)),
            SIGNS,
        ),
        (jx.EWMM(pinball, HALFLIFE, memory=T), jx.EWMM(losses.Pinball(0.3), HALFLIFE, memory=T), Y),
        (jx.EWMM(losses.Square(), HALFLIFE, lasso), LASSO, Y),
        (jx.EWMM(losses.Square(), HALFLIFE, shrink), LASSO, Y),
    ],
    ids=["smooth", "kinked loss", "kinked penalty", "proximal step"],
)
def test_a_users_function_equals_the_built_in(own, ours, y):
    assert_allclose(thetas(own, y, X)[5:], thetas(ours, y, X)[5:], atol=1e-6)


def test_the_slope_in_the_halflife_equals_finite_differences(x64):
    def value(halflife):
        return jx.EWMM(losses.Square(), halflife, penalties.Lasso(0.3)).log_likelihood(Y, x=X)

    value_and_slope = jax.jit(jax.value_and_grad(value))
    above, below = (value_and_slope(HALFLIFE + step)[0] for step in (1e-5, -1e-5))
    assert_allclose(value_and_slope(HALFLIFE)[1], (above - below) / 2e-5, rtol=1e-5)


def test_a_tail_makes_no_minimum_of_equal_labels():
    y = np.r_[np.zeros(40), 1, np.zeros(19)]
    assert_array_equal(np.isnan(thetas(jx.EWMM(losses.Logistic(), 10), y)), np.arange(60) < 40)


def test_steps_without_an_answer_are_reported_and_do_not_last():
    y = np.r_[np.ones(5), SIGNS[5:]]
    fit = jx.fit(jx.EWMM(losses.Logistic(), HALFLIFE), y)
    unsolved = np.argmax(y < 0)
    assert_array_equal(np.isnan(fit.filter().theta), np.arange(T) < unsolved)
    assert f"NaN at {unsolved} of the steps" in fit.message and "no unique" in fit.summary()
    assert_allclose(fit.filter().params["p"][-1], weights(T - 1) @ (y > 0), atol=0.01)
    assert_allclose(fit.log_likelihood, np.nansum(fit.predict().log_prob(y)))
    assert_array_equal(fit.predict(3).theta[3:], fit.filter().theta[:-3])


@pytest.mark.parametrize(
    "model",
    [
        LASSO,
        jx.EWMM(losses.Huber(0.5), 20),
        jx.EWMM(logistic, 70, ridge),
        jx.EWMM(losses.Huber(0.5), 20, tail_length=50, tail_samples=30, tail_spread=0.2),
    ],
    ids=range(4),
)
def test_batches_updates_and_files_equal_one_pass(model, tmp_path):
    x, y = np.r_[X, X], np.where(np.arange(2 * T) % 9 == 4, nan, np.r_[SIGNS, -SIGNS])
    whole = jx.fit(model, y, x=x)
    jx.fit(model, y[:50], x=x[:50]).save(tmp_path / "fit")
    pieces = (
        jx.load(tmp_path / "fit", types=(logistic, ridge))
        .update(y[50:90], x=x[50:90])
        .update(y[90:], x=x[90:])
    )
    with pytest.warns(UserWarning, match="invalid_data"):
        fits = jx.fit_many(model, [np.r_[nan, nan, y], y * np.inf], x=[np.r_[x[:2], x], x])
    assert_allclose([pieces.log_likelihood, fits.log_likelihood[0]], whole.log_likelihood, rtol=1e-10)
    assert_allclose(fits.filter().theta[0][2:], whole.filter().theta, atol=1e-10)
    assert np.isnan(fits.filter().theta[1]).all() and pieces.message == whole.message


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_rescaling_the_data_rescales_the_result(factor):
    scaled = thetas(
        jx.EWMM(losses.Huber(0.5 * factor), HALFLIFE, memory=T), factor * Y, X * [1, 1e8, 1e-8, 1]
    )
    plain = thetas(jx.EWMM(losses.Huber(0.5), HALFLIFE, memory=T), Y, X)
    assert_allclose(scaled * [1, 1e8, 1e-8, 1] / factor, plain, atol=1e-8)


def test_what_needs_a_law_says_so():
    fit = jx.fit(LASSO, Y, x=pd.DataFrame(X, columns=list("abcd")))
    assert np.isnan(fit.aic) and fit.stderr == {}
    assert list(fit.filter().to_frame()) == ["theta[a]", "theta[b]", "theta[c]", "theta[d]"]
    for ask in (
        lambda: fit.forecast(1, x=X[:1]),
        lambda: fit.predict().mean,
        lambda: fit.predict().quantile(0.5),
        fit.diagnostics,
        lambda: LASSO.simulate(jax.random.key(0), T, x=X),
        lambda: jx.backtest(LASSO, Y, x=X),
    ):
        with pytest.raises(ValueError, match="has no predictive distribution"):
            ask()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jx.EWMM(losses.Square(), 0), "halflife must be greater than 0"),
        (lambda: jx.EWMM(losses.Huber(1), None), "halflife must be given"),
        (lambda: jx.EWMM(losses.Huber(1), 5, memory=0), "memory must be"),
        (lambda: jx.EWMM(losses.Square(), 5, tail_length=9), "no tail to fit"),
        (lambda: jx.EWMM(losses.Huber(1), 5, tail_length=-1), "tail_length must be"),
        (lambda: jx.EWMM(losses.Huber(1), 5, tail_spread=0), "tail_spread must be greater than 0"),
        (lambda: jx.fit(jx.EWMM(losses.Huber(1), 5, tail_samples=14), Y, x=X), "at least 15"),
        (lambda: jx.EWMM(losses.Square, 5), "loss must be one such as"),
        (lambda: jx.EWMM(jx.Poisson(), 5), r"losses\.Likelihood"),
        (lambda: losses.Likelihood(jx.NegativeBinomial()), "no value for dispersion"),
        (lambda: losses.Pinball(1.2), r"q must be in \(0, 1\)"),
        (lambda: penalties.Lasso(-1), "weight must be at least 0"),
        (lambda: penalties.Laplacian(-CHAIN, 1), "edge weights"),
        (lambda: jx.fit(jx.EWMM(losses.Square(), 5, penalties.Lasso([1, 2])), Y, x=X), "theta's shape"),
        (lambda: jx.fit(jx.EWMM(losses.Square(), 5, penalties.OffDiagonalLasso(1)), Y), "square matrix"),
        (lambda: jx.fit(jx.EWMM(losses.Categorical(3), 5), LABELS), "y is 3 at position 3"),
        (lambda: jx.fit(jx.EWMM(losses.Precision(), 5), X, x=Y), "no use for x"),
        (lambda: jx.fit(LASSO, Y, n=2), "no use for n"),
        (lambda: jx.fit(jx.EWMM(pinball, 5), Y), "needs regressors"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()

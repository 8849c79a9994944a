"""Full matrices, a separate initial state and a convex set, against NumPy recursions, SciPy and cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxew as jx
from jaxew._models.score_driven import matrices
from tests.samples import c, r

LINEAR = jx.Regression(jx.GaussianMean(1.0), 0.0)
RATE, PHI = np.array([[0.3, -0.15], [-0.15, 0.2]]), np.array([[0.85, 0.1], [-0.1, 0.8]])
T = 600
X, NOISE = np.random.default_rng(1).normal(size=(T, 2)), np.random.default_rng(2).normal(size=T)


def errors(rate, phi, center, y=None, state0=None):
    """The one-step errors of update (11), or without `y` the series that NOISE makes."""
    state, found = center if state0 is None else state0, []
    for t, row in enumerate(X):
        state = center + phi @ (state - center)
        error = NOISE[t] if y is None else y[t] - row @ state
        found.append(row @ state + error if y is None else error)
        state = state + rate @ row * error / (1 + row @ rate @ row)
    return np.array(found)


Y = errors(RATE, PHI, np.array([1.0, 0.1]))


def log_likelihood(*values, **options):
    return stats.norm.logpdf(errors(*values, Y, **options)).sum()


def margin(rate, phi):
    """The least eigenvalue of P − ΦᵀPΦ."""
    penalty, phi = (
        np.linalg.inv(np.diag(rate) if rate.ndim < 2 else rate),
        np.diag(phi) if phi.ndim < 2 else phi,
    )
    return np.linalg.eigvalsh(penalty - phi.T @ penalty @ phi)[0]


def test_full_matrices_reach_scipys_maximum_with_its_errors(tmp_path):
    def terms(p):
        return -(errors(p[[0, 1, 1, 2]].reshape(2, 2), p[3:7].reshape(2, 2), p[7:], Y) ** 2) / 2

    fit = jx.fit(jx.ProPar(LINEAR, full=True), Y, x=X)
    best = optimize.minimize(lambda p: -terms(p).sum(), [0.3, -0.15, 0.2, *PHI.ravel(), 1, 0.1])
    assert fit.status == "converged" and fit.model.invertible
    assert fit.log_likelihood == pytest.approx(-best.fun - T * np.log(2 * np.pi) / 2, abs=1e-5)
    assert fit.aic == pytest.approx(2 * 9 - 2 * fit.log_likelihood)

    def scores(p):
        return np.array([(terms(p + step) - terms(p - step)) / 2e-5 for step in 1e-5 * np.eye(9)])

    bread = np.linalg.inv(
        [(scores(best.x + s) - scores(best.x - s)).sum(axis=1) / 2e-4 for s in 1e-4 * np.eye(9)]
    )
    expected = np.sqrt(((bread @ scores(best.x)) ** 2).sum(axis=1))
    found = np.r_[fit.stderr["rate"].ravel()[[0, 1, 3]], fit.stderr["phi"].ravel(), fit.stderr["center"]]
    assert_allclose(found, expected, rtol=0.02)
    fit.save(tmp_path / "fit")
    assert_allclose(jx.load(tmp_path / "fit").stderr["phi"], fit.stderr["phi"])
    ends = fit.conf_int(method="profile")
    assert ends[:7].isna().all(axis=None) and (np.diff(ends[-2:]) > 0).all()


@pytest.mark.parametrize(
    "given",
    [{"full": "rate"}, {"full": "phi"}, {"full": "rate", "phi": PHI}, {"full": "phi", "rate": RATE}],
    ids=["rate", "phi", "rate given phi", "phi given rate"],
)
def test_one_matrix_is_the_best_that_meets_the_condition(given):
    fit = jx.fit(jx.ProPar(LINEAR, **given), Y, x=X)
    rate, phi, center = (fit.params[name] for name in ("rate", "phi", "center"))
    assert margin(rate, phi) > 0 and fit.params[given["full"]].shape == (2, 2)
    rate, phi = (np.diag(one) if one.ndim < 2 else one for one in (rate, phi))
    assert fit.log_likelihood == pytest.approx(log_likelihood(rate, phi, center))
    for move in 0.01 * np.random.default_rng(0).normal(size=(8, 2, 2)):
        near = (rate + move + move.T, phi) if given["full"] == "rate" else (rate, phi + move)
        assert margin(*near) < 0 or log_likelihood(*near, center) < fit.log_likelihood


def test_an_estimate_stops_at_the_edge_of_the_condition():
    stable = np.array([[0.8, 0.9], [0.0, 0.8]])
    assert margin(RATE, stable) < 0
    fit = jx.fit(jx.ProPar(LINEAR, rate=RATE, full="phi"), errors(RATE, stable, np.zeros(2)), x=X)
    assert fit.status == "boundary" and 0 < margin(RATE, fit.params["phi"]) < 1e-3


def test_the_coordinates_cover_the_contractions(x64):
    contraction, g = matrices._Contraction(), np.random.default_rng(0)
    for matrix in g.normal(size=(5, 3, 3)):
        matrix *= 0.999 / np.linalg.norm(matrix, 2)
        assert_allclose(contraction.forward(contraction.inverse(matrix)), matrix, atol=1e-9)
        assert np.linalg.norm(contraction.forward(g.uniform(*contraction.limits((3, 3)))), 2) < 1 + 1e-12


def test_full_matrices_do_not_depend_on_the_units_of_x():
    sizes = np.array([1e4, 1e-3])
    fits = jx.fit_many(jx.ProPar(LINEAR, full=True), [Y, Y], x=[X, X * sizes])
    assert_allclose(*fits.log_likelihood, atol=1e-6)
    assert_allclose(fits.params["rate"][0], fits.params["rate"][1] * np.outer(sizes, sizes), rtol=1e-3)


def test_a_given_initial_state(x64):
    center, state0 = np.array([1.0, 0.1]), np.array([9.0, -4.0])
    model = jx.ProPar(LINEAR, RATE, PHI, center, state0=state0)
    assert_allclose(model.log_likelihood(Y, x=X), log_likelihood(RATE, PHI, center, state0=state0))
    assert "state0" not in jx.fit(jx.GAS(jx.Poisson(), 0.1, 0.9, 1.0), c).params


def test_an_estimated_initial_state_reaches_scipys_maximum(tmp_path):
    y = np.random.default_rng(0).poisson(
        np.exp(1 + 2.5 * 0.95 ** np.arange(200) + np.sin(np.arange(200) / 9) / 3)
    )

    def loss(p):
        (rate, phi, center, state), total = p, 0.0
        for value in y:
            state = center + phi * (state - center)
            total, state = total + np.exp(state) - value * state, state + rate * (value / np.exp(state) - 1)
        return total

    fit = jx.fit(jx.GAS(jx.Poisson(), scaling=1, estimate_state0=True), y)
    best = optimize.minimize(loss, [0.1, 0.9, 1, 3], method="Nelder-Mead", options={"xatol": 1e-7})
    assert_allclose([fit.params[name] for name in ("rate", "phi", "center", "state0")], best.x, rtol=1e-3)
    fit.save(tmp_path / "fit")
    assert jx.load(tmp_path / "fit").stderr["state0"] == pytest.approx(fit.stderr["state0"])


def simplex(state):
    shifts = (jnp.cumsum(jnp.sort(state)[::-1]) - 1) / jnp.arange(1, len(state) + 1)
    return jnp.maximum(state - shifts.max(), 0)


def ball(state):
    return state / jnp.sqrt(jnp.maximum(state @ state, 1))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("kind", "within", "inside"),
    [
        (jx.ProPar, ([0, None], 0.6), lambda a: [a[0] >= 0, a <= 0.6]),
        (jx.ProPar, simplex, lambda a: [a >= 0, cp.sum(a) == 1]),
        (jx.ProPar, ball, lambda a: [cp.norm(a) <= 1]),
        (jx.GAS, (0, 0.6), lambda a: [a >= 0, a <= 0.6]),
    ],
    ids=["box", "simplex", "ball", "explicit"],
)
def test_an_update_within_a_set_equals_cvxpy(kind, within, inside, x64):
    y, x = c[:15], X[:15]
    model = kind(jx.Regression(jx.Poisson(), 1.0), RATE, 0.9, [0.5, 0.5], within=within)
    predicted, updated = (np.asarray(path(y, x=x).theta) for path in (model.predict, model.filter))
    assert not np.allclose(updated, kind(model.dist, RATE, 0.9, [0.5, 0.5]).filter(y, x=x).theta, atol=0.1)
    for value, row, p, found in zip(y, x, predicted, updated, strict=True):
        a = cp.Variable(2)
        gain = value * (row @ a) - (
            cp.exp(1 + row @ a) if kind is jx.ProPar else np.exp(1 + row @ p) * (row @ a)
        )
        cp.Problem(cp.Maximize(gain - cp.quad_form(a - p, np.linalg.inv(RATE)) / 2), inside(a)).solve(
            cp.CLARABEL
        )
        assert_allclose(found, a.value, atol=2e-4)


def test_slopes_within_a_box_equal_finite_differences(x64):
    def value(rate):
        model = jx.ProPar(LINEAR, rate * jnp.array([1.0, 0.5]), 0.9, [1.0, 0.1], within=(0, 1.2))
        return model.log_likelihood(Y[:80], x=X[:80])

    assert_allclose(jax.grad(value)(0.3), (value(0.3 + 1e-6) - value(0.3 - 1e-6)) / 2e-6, rtol=1e-4)


def test_a_fit_within_a_box(tmp_path):
    y, model = errors(RATE, PHI, np.array([1.0, -0.3])), jx.ProPar(LINEAR, [None, 0.0], within=(0, None))
    fit = jx.fit(model, y, x=X)
    # The second coefficient does not move, and wants to be negative.
    alone = jx.fit(jx.ProPar(LINEAR, within=(0, None)), y, x=X[:, :1])
    assert fit.params["center"][1] == 0 and (fit.filter().theta >= 0).all()
    assert fit.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-4)
    fit.save(tmp_path / "fit")
    later = jx.load(tmp_path / "fit").update(-9 * X[:5, 0], x=X[:5])
    assert later.filter().theta.min() == 0


def test_a_bounded_scale_and_its_forecast():
    fit = jx.fit(jx.ProPar(jx.GaussianVariance(), 0.3, 0.9, 0.0, within=(-0.2, 0.1)), r)
    scales = fit.filter().params["scale"]
    assert_allclose([scales.min(), scales.max()], np.exp([-0.2, 0.1]))
    level = jx.fit(jx.ProPar(jx.GaussianMean(1.0), 5.0, 1.0, 0.0, within=(0, None)), [-3.0])
    # From 0, the next level is the positive part of 5/6 of a standard normal.
    assert_allclose(level.forecast(2).mean, [0, 5 / 6 / np.sqrt(2 * np.pi)], atol=0.05)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jx.ProPar(LINEAR, full="both"), "full must be"),
        (lambda: jx.ProPar(LINEAR, phi=[[None, 0], [None, None]]), "full='phi'"),
        (lambda: jx.ProPar(LINEAR, phi=1, full=True), "give full='rate'"),
        (lambda: jx.ProPar(LINEAR, [None, 0], full="phi"), "every rate above 0"),
        (lambda: jx.ProPar(LINEAR, phi=np.eye(2), full="rate"), "no rate meets"),
        (lambda: jx.fit(jx.ProPar(jx.Poisson(), full=True), c), "for a vector state"),
        (lambda: jx.fit(jx.ProPar(LINEAR, full=True), Y, x=X, dt=2), "with dt"),
        (lambda: jx.fit_many(jx.GAS(LINEAR, full=True), [Y, Y], x=[X, X], shared="phi"), "shared too"),
        (lambda: jx.ProPar(LINEAR, state0=[None, 0]), "estimate_state0=True"),
        (lambda: jx.ProPar(jx.Poisson(), phi=1, state0=2), "in place of state0"),
        (lambda: jx.ProPar(LINEAR, within=(1, 0)), "low must be less"),
        (lambda: jx.ProPar(LINEAR, within=jx.constraints.positive), "within must be a pair"),
        (lambda: jx.ProPar(LINEAR, center=[1, -1], within=(0, None)), "center must lie within"),
        (lambda: jx.fit(jx.ProPar(LINEAR, within=([0, 0, 0], None)), Y, x=X), "the state's shape"),
        (lambda: jx.fit(jx.ProPar(LINEAR, within=jnp.sum), Y, x=X), "the state's shape"),
        (lambda: jx.ProPar(jx.Quantiles([0.1, 0.9]), within=ball), "for quantiles"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arch.univariate import GARCH
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxew as jx
from tests.families import CASES

pytestmark = pytest.mark.usefixtures("x64")
ALPHA, LAM, T = 0.8, 0.85, 40
COUNTS = np.random.default_rng(0).poisson(4, T).astype(float)


def direct_sums(h, n, anchor, kind, alpha=ALPHA, lam=LAM, start="exact"):
    """Definition 2's weighted means per unit of n, from the full matrix of weights."""
    observed = ~np.isnan(h).reshape(len(h), -1).any(axis=1)
    time, first = np.arange(len(h)), observed.argmax()
    lag = time[:, None] - time
    discount = lam ** np.abs(lag) * (time >= first)
    anchors = (1 - alpha) * discount * ((lag >= 0) | (kind == "smooth"))
    data = (
        alpha * discount * observed * (True if kind == "smooth" else lag >= (0 if kind == "filter" else kind))
    )
    prior = (start == "steady") * n[first] / (1 - lam) * lam ** (time - first + 1.0)
    flat, anchor = np.nan_to_num(h.reshape(len(h), -1)), anchor.reshape(len(h), -1)
    if isinstance(kind, int):  # the prior's data are all before the series, and so always seen
        assert start == "exact" or kind == 1
    total = anchors @ (n[:, None] * anchor) + data @ flat + prior[:, None] * anchor[first]
    weight = ((anchors + data) @ n + prior)[:, None]
    means = np.where((time >= first)[:, None], total / np.where(weight > 0, weight, 1), anchor[first])
    return means.reshape(h.shape)


def path(model, y, kind, **inputs):
    return model.predict(y, kind, **inputs) if isinstance(kind, int) else getattr(model, kind)(y, **inputs)


def with_gaps(y):
    y = y.copy()
    y[[0, 1, 7, 15, 16, 17, T - 1]] = np.nan
    return y


@pytest.mark.parametrize("name", CASES)
def test_paths_and_likelihood_equal_direct_sums(name):
    case = CASES[name]
    n = np.random.default_rng(1).integers(1, 6, T).astype(float) if case.takes_n else np.ones(T)
    inputs = {"n": n} if case.takes_n else {}
    y = with_gaps(case.draw(T, **{key: value.astype(int) for key, value in inputs.items()}))
    center = np.asarray(case.dist.mu(case.theta))
    model = jx.EW(case.dist, ALPHA, LAM, center)
    for kind in ("filter", "smooth", 3, 1):
        means = direct_sums(case.h(y), n, np.broadcast_to(center, (T, *center.shape)), kind)
        result = path(model, y, kind, **inputs)
        assert_allclose(result.mu, (means.T * n).T, rtol=1e-10, atol=1e-12)
        assert_allclose(case.dist.mu(result.theta), means, rtol=1e-10, atol=1e-12)
    theta, seen = np.asarray(result.theta), np.flatnonzero(~np.isnan(y).reshape(T, -1).any(axis=1))
    expected = sum(case.log_prob(y[t], theta[t], **{key: n[t] for key in inputs}) for t in seen)
    assert_allclose(model.log_likelihood(y, **inputs), expected, rtol=1e-10)


def test_the_predictor_maximises_definition_two():
    y, t = COUNTS, 12
    weights = LAM ** np.arange(t, -1, -1)

    def criterion(theta):
        anchor = (1 - ALPHA) * weights.sum() * (3 * theta - np.exp(theta))
        return -anchor - ALPHA * weights[:-1] @ stats.poisson.logpmf(y[:t], np.exp(theta))

    best = optimize.minimize_scalar(criterion, bracket=(0, 2), tol=1e-12).x
    assert_allclose(jx.EW(jx.Poisson(), ALPHA, LAM, 3.0).predict(y).theta[t], best, rtol=1e-7)


@pytest.mark.parametrize("start", ["exact", "steady"])
@pytest.mark.parametrize("kind", ["filter", "smooth", 1])
def test_a_moving_anchor_and_both_starts(kind, start):
    y, n, anchor = with_gaps(COUNTS), np.linspace(0.5, 2, T), 3 + np.sin(np.arange(T))
    result = path(jx.EW(jx.Poisson(), ALPHA, LAM, start=start), y, kind, n=n, anchor=anchor)
    assert_allclose(result.mu, n * direct_sums(y, n, anchor, kind, start=start), rtol=1e-10)


def test_the_steady_start_is_garch():
    y, center = np.random.default_rng(0).standard_t(5, 300), 1.4
    root = LAM / (1 - ALPHA * (1 - LAM))
    garch = np.array([(1 - root) * center, root - LAM, LAM])
    bounds = np.tile([0, 1e9], (300, 1))
    expected = GARCH().compute_variance(garch, y, np.zeros(300), center, bounds)
    model = jx.EW(jx.GaussianVariance(), ALPHA, LAM, center, "steady")
    assert_allclose(model.predict(y).params["variance"], expected, rtol=1e-12)


def test_alpha_one_is_pandas_ewm():
    y = with_gaps(COUNTS)
    model = jx.EW(jx.Poisson(), 1.0, LAM, 2.0)
    assert_allclose(model.filter(y).mean[2:], pd.Series(y).ewm(alpha=1 - LAM).mean()[2:], rtol=1e-12)
    assert_array_equal(model.predict(y).mean[:3], 2.0)


@pytest.mark.parametrize(("alpha", "lam"), [(0, 0.5), (0.5, 0), (1, 0)])
def test_edges_where_nothing_moves(alpha, lam):
    assert_array_equal(jx.EW(jx.Poisson(), alpha, lam, 2.5).predict(COUNTS).mean, 2.5)


def test_a_long_gap_returns_to_the_centre_unless_nothing_pulls():
    y = np.r_[COUNTS, np.full(20000, np.nan), COUNTS]
    model = jx.EW(jx.Poisson(), ALPHA, LAM, 2.0)
    assert_allclose(model.predict(y).mean[-T], 2.0, rtol=1e-12)
    chex.assert_tree_all_finite(eqx.filter_grad(lambda model: model.log_likelihood(y))(model))
    ewma = jx.EW(jx.Poisson(), 1.0, LAM, 2.0).filter(y).mean
    assert_allclose(ewma[-T - 1], ewma[T - 1], rtol=1e-12)


def test_zero_exposure_freezes_the_filter_and_adds_nothing():
    y, n = np.r_[COUNTS, np.zeros(20000)], np.r_[np.ones(T), np.zeros(20000)]
    model = jx.EW(jx.Poisson(), ALPHA, LAM, 2.0)
    theta = model.filter(y, n=n).theta
    assert_allclose(theta[T:], theta[T - 1], rtol=1e-10)
    value, gradient = eqx.filter_value_and_grad(lambda model: model.log_likelihood(y, n=n))(model)
    assert_allclose(value, model.log_likelihood(COUNTS), rtol=1e-12)
    chex.assert_tree_all_finite(gradient)


def test_an_unknown_n_at_a_gap_repeats_the_last():
    y, n = with_gaps(COUNTS), np.linspace(1, 3, T)
    unknown = np.where(np.isnan(y), np.nan, n)
    model = jx.EW(jx.Poisson(), ALPHA, LAM, 2.0)
    assert_array_equal(
        model.filter(y, n=unknown).mu, model.filter(y, n=pd.Series(unknown).ffill().bfill().values).mu
    )


@pytest.mark.parametrize("name", ["NegativeBinomial", "Beta", "VonMises"])
def test_derivatives_equal_finite_differences(name):
    case = CASES[name]
    y = with_gaps(case.draw(T))
    flat, rebuild = ravel_pytree(jx.EW(case.dist, ALPHA, LAM, case.dist.mu(case.theta)))

    def value(flat):
        return rebuild(flat).log_likelihood(y)

    gradient, shifts = jax.jit(jax.grad(value)), 1e-6 * np.eye(len(flat))
    assert_allclose(gradient(flat), [(value(flat + s) - value(flat - s)) / 2e-6 for s in shifts], rtol=1e-6)
    differences = [(gradient(flat + s) - gradient(flat - s)) / 2e-6 for s in shifts]
    assert_allclose(jax.jit(jax.hessian(value))(flat), differences, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_float32_agrees_with_float64(name):
    case = CASES[name]
    y, model = with_gaps(case.draw(T)), jx.EW(case.dist, ALPHA, LAM, np.asarray(case.dist.mu(case.theta)))
    function = eqx.filter_jit(eqx.filter_value_and_grad(lambda model: model.log_likelihood(y)))
    double = jax.device_get(function(model))
    with jax.enable_x64(False):
        single = jax.device_get(function(model))
    assert single[0].dtype == np.float32
    chex.assert_trees_all_close(single, double, rtol=2e-3, atol=2e-3)


def test_bad_values_spoil_their_own_series_alone():
    batch = np.tile(COUNTS, (4, 1))
    batch[1:, 9] = np.inf, -1, 2.5
    model = jx.EW(jx.Poisson(), ALPHA, LAM, 2.0)
    paths, values = jax.vmap(model.filter)(batch), jax.vmap(model.log_likelihood)(batch)
    assert_allclose(paths.mu[0], model.filter(COUNTS).mu)
    assert np.isfinite(values[0]) and np.isnan(values[1:]).all() and np.isnan(paths.theta[1:]).all()


def test_traced_parameters_out_of_range_give_nan():
    def value(alpha, center):
        return jx.EW(jx.Poisson(), alpha, LAM, center).filter(COUNTS).mu[-1]

    values = jax.vmap(value)(jnp.array([0.5, 1.5, 0.5]), jnp.array([1.0, 1.0, -1.0]))
    assert_array_equal(np.isnan(values), [False, True, True])


def test_new_values_do_not_retrace():
    chex.clear_trace_counter()

    @eqx.filter_jit
    @chex.assert_max_traces(1)
    def value(model):
        return model.log_likelihood(COUNTS)

    assert value(jx.EW(jx.NegativeBinomial(0.1), 0.5, 0.5, 2)) != value(
        jx.EW(jx.NegativeBinomial(1), 0.6, 0.7, 3)
    )


@pytest.mark.parametrize("name", CASES)
def test_simulated_surprises_have_mean_zero_and_the_stated_variance(name):
    case = CASES[name]
    inputs = {"n": np.arange(20000) % 3 + 1.0} if case.takes_n else {}
    model = jx.EW(case.dist, 0.6, 0.8, case.dist.mu(case.theta))
    y = np.asarray(model.simulate(jax.random.key(0), 20000, **inputs))
    predicted = model.predict(y, **inputs)
    surprise = (case.h(y) - np.asarray(predicted.mu)).reshape(len(y), -1)
    size = surprise.shape[1]
    standard = surprise / np.sqrt(
        np.asarray(predicted.cov).reshape(-1, size, size).diagonal(axis1=1, axis2=2)
    )
    assert np.abs(standard.mean(axis=0)).max() < 4 / np.sqrt(len(y))
    assert_allclose(standard.std(axis=0), 1, atol=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jx.EW(jx.Poisson(), alpha=1.5), r"alpha must be in \[0, 1\]"),
        (lambda: jx.EW(jx.Poisson(), lam=np.nan), "lam must be"),
        (lambda: jx.EW(jx.Poisson(), lam="0.9"), "lam must be"),
        (lambda: jx.EW(jx.Poisson(), center=-1), "center must be greater than 0"),
        (lambda: jx.EW(jx.Beta(), center=0.3), "center must have the shape"),
        (lambda: jx.EW(jx.Beta(), center=[-0.1, -0.1]), "center must be a vector of mean log shares"),
        (lambda: jx.EW(jx.Poisson(), start="warm"), "start must be"),
        (lambda: jx.EW(jx.Poisson(), 0.5).filter(COUNTS), "no value for lam, center"),
        (lambda: jx.EW(jx.Poisson(), 0.5, 0.5, 1).predict(COUNTS, 0), "steps must be"),
        (lambda: jx.EW(jx.Poisson(), 0.5, 0.5, 1).filter(np.ones((4, 2))), "vmap"),
        (lambda: jx.EW(jx.Poisson(), 0.5, 0.5, 1).filter(COUNTS, n=COUNTS[1:]), "n must"),
        (lambda: jx.EW(jx.Poisson(), 0.5, 0.5).filter(COUNTS, anchor=np.ones((T, 2))), "anchor must"),
        (lambda: jx.EW(jx.GaussianVariance(), 0.5, 0.5, 1).filter(COUNTS, n=2), "no use for n"),
        (lambda: jx.EW(jx.Poisson(), 0.5, 0.5, 1).filter(COUNTS, x=COUNTS), "no use for x"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_long_gap_does_not_underflow_in_float32():
    with jax.enable_x64(False):
        ewma = np.asarray(
            jx.EW(jx.Poisson(), 1.0, LAM, 2.0).filter(np.r_[COUNTS, np.full(2000, np.nan)]).mean
        )
    assert_allclose(ewma[-1], ewma[T - 1], rtol=1e-5)

import dataclasses

import jax
import numpy as np
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats

import jaxew as jx
from jaxew._estimation import covariance, differences
from jaxew._estimation.outer_product import OuterProduct
from jaxew._models.coordinates import Box
from tests.families import CASES
from tests.samples import LEVEL, POISSON, SPREAD_COUNTS, USABLE, VARIANCE, c, r, simulated, t, z

REVERTING = 50 + z + np.sin(t / 5)


def predictions(h, alpha, lam, center):
    """The one-step mean with the exact start, by SciPy's linear filter."""
    weights = signal.lfilter([1], [1, -lam], np.ones(len(h)))
    past = signal.lfilter([0, lam], [1, -lam], h - center)
    return center + alpha * past / (weights - alpha)


def poisson_terms(p, y=c):
    return stats.poisson.logpmf(y, predictions(y, *p))


def level_terms(p, y=REVERTING):
    return stats.norm.logpdf(y, predictions(y, *p[:3]), p[3])


def spread_count_terms(p, y=c * c):
    return stats.nbinom.logpmf(y, 1 / p[3], 1 / (1 + p[3] * predictions(y, *p[:3])))


def variance_terms(p, y=r):
    return stats.norm.logpdf(y, p[3], np.sqrt(predictions((y - p[3]) ** 2, *p[:3])))


def best(terms, start):
    bounds = [(1e-6, 1 - 1e-6)] * 2 + [(None, None)] * (len(start) - 2)
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 10**4}
    with np.errstate(all="ignore"):
        return optimize.minimize(
            lambda p: -terms(p).sum(), start, method="Nelder-Mead", bounds=bounds, options=options
        )


def slopes(function, point, step=2e-5):
    shifts = step * np.diag(np.maximum(np.abs(point), 1))
    return np.stack([(function(point + s) - function(point - s)) / (2 * s.sum()) for s in shifts], axis=-1)


@pytest.mark.parametrize(
    ("model", "y", "terms", "start"),
    [
        (POISSON, c, poisson_terms, [0.8, 0.8, 5]),
        (LEVEL, REVERTING, level_terms, [0.9, 0.6, 50, 1]),
        (SPREAD_COUNTS, c * c, spread_count_terms, [0.8, 0.8, 30, 1]),
        (jx.EW(jx.GaussianVariance(None)), r, variance_terms, [0.8, 0.8, 1, 0.1]),
    ],
)
def test_estimates_and_the_sandwich_equal_scipys(model, y, terms, start):
    fit, reference = jx.fit(model, y), best(terms, start)
    assert fit.status == "converged"
    assert_allclose(fit.log_likelihood, -reference.fun, atol=1e-7)
    assert_allclose(list(fit.params.values()), reference.x, rtol=1e-4, atol=1e-5)
    assert_allclose(fit.bic, 2 * reference.fun + len(start) * np.log(200))
    scores = slopes(terms, reference.x)
    bread = np.linalg.inv(slopes(lambda p: slopes(terms, p).sum(axis=0), reference.x))
    expected = bread @ scores.T @ scores @ bread
    scale = np.sqrt(np.diag(expected))
    assert_allclose(fit.cov_params / np.outer(scale, scale), expected / np.outer(scale, scale), atol=3e-3)
    assert_allclose(fit.conf_int(90).upper, reference.x + special.ndtri(0.95) * scale, rtol=2e-3)


@pytest.mark.parametrize("given", [{"alpha": 0.6}, {"lam": 0.9, "center": 4.0}, {"alpha": 0.6, "lam": 0.9}])
def test_any_subset_can_be_fixed(given):
    fit, names = jx.fit(jx.EW(jx.Poisson(), **given), c), ["alpha", "lam", "center"]
    assert [*fit.stderr] == [name for name in names if name not in given]
    assert {name: fit.params[name] for name in given} == given
    gradient = slopes(lambda p: poisson_terms(p).sum(), np.array([*fit.params.values()]), 1e-6)
    assert all(
        abs(g) * fit.stderr[name] < 1e-3 for name, g in zip(names, gradient, strict=True) if name not in given
    )


def test_the_two_step_covariance_has_the_martingale_correction():
    fit = jx.fit(POISSON, c, method="two_step")
    alpha, lam, center = point = np.array([*fit.params.values()])
    assert_allclose(center, c.mean(), rtol=1e-14)
    assert_allclose([alpha, lam], best(lambda p: poisson_terms([*p, center]), [0.8, 0.8]).x, rtol=1e-4)
    root = lam / (1 - alpha * (1 - lam))
    equations = np.c_[
        slopes(poisson_terms, point)[:, :2], (c - predictions(c, *point)) * (1 - lam) / (1 - root)
    ]
    hessian = np.r_[-slopes(lambda p: slopes(poisson_terms, p).sum(axis=0), point)[:2], [[0, 0, 200]]]
    bread = np.linalg.inv(hessian)
    assert_allclose(fit.cov_params, bread @ equations.T @ equations @ bread.T, rtol=2e-3)


def test_the_two_step_centre_follows_a_static_parameter():
    fit = jx.fit(jx.EW(jx.GaussianVariance(None)), r, method="two_step")
    assert_allclose(fit.params["center"], np.mean((r - fit.params["loc"]) ** 2), rtol=1e-12)
    reference = best(lambda p: variance_terms([*p[:2], np.mean((r - p[2]) ** 2), p[2]]), [0.8, 0.8, 0.1])
    assert_allclose(fit.log_likelihood, -reference.fun, atol=1e-7)


def test_the_centre_alone_by_two_steps_needs_no_search():
    fit = jx.fit(jx.EW(jx.Poisson(), 0.0, 0.5), c, n=2.0, method="two_step")
    assert_allclose([fit.params["center"], fit.stderr["center"]], [c.mean() / 2, c.std() / 2 / np.sqrt(200)])


def test_the_steady_start_estimates_garch():
    y = simulated(jx.EW(jx.GaussianVariance(), 0.8, 0.85, 1.0), 1, 1000)[0]
    fit = jx.fit(jx.EW(jx.GaussianVariance(), start="steady"), y)
    alpha, lam, center = (fit.params[name] for name in ("alpha", "lam", "center"))
    root = lam / (1 - alpha * (1 - lam))
    # arch holds its first variance still where ours follows the centre, so the two differ a little.
    peer = arch_model(y, mean="Zero").fit(disp="off", backcast=center)
    assert_allclose([(1 - root) * center, root - lam, lam], peer.params, atol=5e-3)


@pytest.mark.parametrize("name", ["Bernoulli", "Exponential", "Pareto"])
def test_simulated_parameters_are_recovered(name):
    case = CASES[name]
    with jax.enable_x64(True):
        truth = jx.EW(case.dist, 0.8, 0.8, np.asarray(case.dist.mu(case.theta)))
    fit = jx.fit(jx.EW(case.dist), simulated(truth, 1, 4000)[0])
    assert fit.status == "converged"
    assert fit.log_likelihood > jx.fit(truth, simulated(truth, 1, 4000)[0]).log_likelihood
    assert abs(fit.params["alpha"] - 0.8) < 0.08 and abs(fit.params["lam"] - 0.8) < 0.08
    assert_allclose(fit.params["center"], truth.center, atol=0.2)


def test_a_longer_search_finishes_what_the_first_leaves(monkeypatch):
    expected = jx.fit(VARIANCE, r)
    # With no rounds, the first search can only confirm a maximum, so the second does all the work.
    monkeypatch.setattr(OuterProduct, "optimiser", dataclasses.replace(OuterProduct.optimiser, max_rounds=0))
    fit = jx.fit(VARIANCE, r)
    assert fit.status == "converged"
    assert_allclose([*fit.params.values()], [*expected.params.values()], rtol=1e-4)


@pytest.mark.usefixtures("optimised")
def test_the_michigan_survey(paper_data):
    survey = paper_data("michigan_financial_trend.csv")
    fit = jx.fit(jx.EW(jx.Dirichlet()), survey, method="two_step")
    assert_allclose(fit.params["center"], [-1.76, -1.41, -1.78, -1.77, -2.73, -2.23, -3.53], atol=0.005)
    assert_allclose([fit.params["alpha"], fit.params["lam"]], [0.9518, 0.6402], atol=5e-5)
    assert_allclose(fit.log_likelihood, 8980.235, atol=5e-4)
    assert_allclose(fit.stderr["lam"], 0.024, rtol=0.05)
    assert fit.conf_int().index[-1] == "center[dk_na]"
    smoothed = fit.smooth().to_frame()
    assert smoothed.index.equals(survey.index) and smoothed.columns.equals(survey.columns)
    joint = jx.fit(jx.EW(jx.Dirichlet()), survey)
    assert_allclose([joint.params["alpha"], joint.params["lam"]], [0.9716, 0.6333], atol=5e-5)
    assert_allclose(joint.log_likelihood, 8989.338, atol=5e-4)


@pytest.mark.usefixtures("optimised")
def test_intervals_for_the_weights_cover():
    fits = jx.fit_many(POISSON, simulated(jx.EW(jx.Poisson(), 0.7, 0.93, 1.0), 1000, 2000))
    intervals = fits.conf_int(95)
    for name, truth in (("alpha", 0.7), ("lam", 0.93)):
        own = intervals.xs(name, level="parameter")
        assert 0.88 <= ((own.lower < truth) & (truth < own.upper)).mean() <= 0.97


@pytest.mark.usefixtures("optimised")
def test_every_car_part_is_usable(paper_data):
    fits = jx.fit_many(SPREAD_COUNTS, paper_data("carparts_monthly.csv"))
    assert len(fits) == 2674 and np.isin(fits.status, USABLE).all() and np.isfinite(fits.log_likelihood).all()


def test_profile_limits_are_where_scipys_profile_falls_by_the_chi_squared_quantile():
    fit = jx.fit(POISSON, c)
    limits, peak = fit.conf_int(90, "profile"), np.array([*fit.params.values()])
    for i, name in enumerate(fit.params):
        assert limits.lower[name] < peak[i] < limits.upper[name]
        for end in limits.loc[name]:
            with np.errstate(all="ignore"):
                found = optimize.minimize(
                    lambda rest, i=i, end=end: -poisson_terms(np.insert(rest, i, end)).sum(),
                    np.delete(peak, i),
                    method="Nelder-Mead",
                    bounds=np.delete([(1e-6, 1 - 1e-9), (1e-6, 1), (1e-6, 99)], i, axis=0),
                )
            excess = 2 * (fit.log_likelihood + found.fun) - stats.chi2.ppf(0.9, 1)
            assert excess < 0 if (name, round(end, 4)) == ("alpha", 1) else abs(excess) < 0.01


def test_a_flat_profile_runs_to_the_ends_of_the_range():
    limits = jx.fit(POISSON, np.tile([3, 6, 4, 5], 50)).conf_int(method="profile")
    assert_allclose(limits.loc[["alpha", "lam"]], [[0, 1], [0, 1]], atol=1e-4)
    assert limits.lower["center"] < 4.5 < limits.upper["center"]


def test_a_profile_holds_one_entry_of_a_vector_centre():
    y, model = REVERTING - 50, jx.EW(jx.Gaussian(), 0.0, 0.5)
    limits = jx.fit(model, y).conf_int(95, "profile").loc["center[0]"]
    # With nothing moving this is the textbook profile for a Gaussian mean.
    half_width = y.std() * np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / len(y)))
    assert_allclose(limits - y.mean(), [-half_width, half_width], rtol=2e-3)


@pytest.mark.parametrize(
    ("model", "y", "is_exact"),
    [
        (SPREAD_COUNTS, c * c, False),
        (jx.GAS(jx.StudentTScale()), r, False),
        # Rounding in so large a level spoils the differences.
        (LEVEL, 1e9 + REVERTING, True),
    ],
)
def test_a_lone_series_has_the_errors_of_the_exact_hessian(model, y, is_exact, monkeypatch):
    calls, curvature = [], covariance._exact_parts
    monkeypatch.setattr(covariance, "_exact_parts", lambda *given: calls.append(1) or curvature(*given))
    found = jx.fit(model, y).cov_params
    assert bool(calls) == is_exact
    monkeypatch.setattr(covariance, "_DIFFERENCED", 0)
    expected = jx.fit(model, y).cov_params
    scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
    assert calls and np.isfinite(scale).any(axis=None)
    assert_allclose(found / scale, expected / scale, atol=1e-6)


@pytest.mark.parametrize(
    "flaw",
    [
        lambda z: 1e-6 * (z > 3e-6),
        lambda z: 1e-9 * np.sin(1e9 * z),
        lambda z: 1e6 * z**3,
        lambda z: np.where(z < 0, np.nan, 0.0),
    ],
    ids=["a kink", "noise", "a long step", "NaN"],
)
@pytest.mark.parametrize("size", [1, 3])
def test_differences_know_when_they_are_wrong(flaw, size):
    matrix, z = -(np.eye(size) + 0.3), np.zeros((1, size))
    around = z, Box(z - 1, z + 1, z > 0), z + 1, z > 0
    found, is_accurate = differences.hessian(lambda z: z @ matrix, *around)
    assert is_accurate
    assert_allclose(found[0], matrix)
    assert not differences.hessian(lambda z: z @ matrix + flaw(z), *around)[1]

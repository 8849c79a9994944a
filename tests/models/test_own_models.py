"""A model on the public contract gets all that a built-in one does, and its mistakes are named."""

import inspect
from collections import namedtuple

import dask.dataframe as dd
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxew as jx
import jaxew.dask
from tests.estimation.test_estimator import slopes
from tests.own_models import Ingarch, Robust
from tests.samples import USABLE, c, df, nan, put, r, simulated, w, z

C = jx.constraints


def robust_terms(p, y):
    alpha, level, scale, dof = p
    levels = []
    for value in y:
        levels.append(level)
        level += alpha * scale * np.tanh((value - level) / scale)
    return stats.t.logpdf(y, dof, levels, scale)


def ingarch_terms(p, y):
    gain, phi, center, dispersion = p
    means = [center]
    for value in y[:-1]:
        means.append(center + phi * (means[-1] + gain * (value - means[-1]) - center))
    return stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * np.array(means)))


TRUTHS = {
    Robust: (Robust(jx.StudentTLocation(2.0, 5.0), 0.5, 10.0), robust_terms, [0.5, 10.0, 2.0, 5.0]),
    Ingarch: (Ingarch(jx.NegativeBinomial(0.2), 0.35, 0.85, 6.0), ingarch_terms, [0.35, 0.85, 6.0, 0.2]),
}


@pytest.fixture(scope="module", params=TRUTHS, ids=lambda cls: cls.__name__)
def case(request):
    cls = request.param
    y = simulated(TRUTHS[cls][0], 96, 500)
    return cls, y, jx.fit_many(cls(), y[:, :490])


class Delayed(jx.Model):
    """The gain takes three steps to reach the mean, and nothing reaches the last observation."""

    dist: jx.Distribution = jx.GaussianMean(1.0)
    gain: float | None = jx.param(C.real, start=0.1)

    def init(self, u):
        return (jnp.zeros(()),) * 4

    def absorb(self, state, y, u):
        return y, self.gain * state[0], state[1], state[2]

    def law(self, state, u):
        return jx.Law(self.dist, state[3])


def test_a_parameter_that_reaches_part_of_the_state_late():
    y = np.random.default_rng(0).normal(size=60)
    assert_allclose(jx.fit(Delayed(), y).params["gain"], y[4:] @ y[:-4] / (y[:-4] @ y[:-4]), rtol=1e-4)


def test_it_is_short(case):
    assert len(inspect.getsource(case[0]).splitlines()) < 15


def test_its_own_simulations_are_recovered(case):
    cls, _, fits = case
    assert np.isin(fits.status, USABLE).all()
    for (name, estimates), truth in zip(fits.params.items(), TRUTHS[cls][2], strict=True):
        error = np.nanmedian(fits.stderr[name])
        assert abs(np.median(estimates) - truth) < 0.5 * error, name
        assert 0.6 < stats.iqr(estimates, scale="normal") / error < 1.7, name


def test_the_maximum_and_the_sandwich_equal_scipys(case):
    cls, y, fits = case
    _, terms, start = TRUTHS[cls]
    y, fit = y[0, :490], fits[0]
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxfev": 10**4}
    found = optimize.minimize(lambda p: -terms(p, y).sum(), start, method="Nelder-Mead", options=options)
    assert_allclose(fit.log_likelihood, -found.fun, atol=1e-7)
    assert_allclose([*fit.params.values()], found.x, rtol=1e-4)
    scores = slopes(lambda p: terms(p, y), found.x)
    bread = np.linalg.inv(slopes(lambda p: slopes(lambda q: terms(q, y), p).sum(axis=0), found.x))
    expected = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert_allclose([error[0] for error in fits.stderr.values()], expected, rtol=3e-3)


def test_it_is_updated_saved_and_loaded(case, tmp_path):
    cls, y, fits = case
    fits.update(y[:, 490:494]).save(tmp_path / "fits")
    with pytest.raises(ValueError, match=rf"types=\({cls.__name__},\)"):
        jx.load(tmp_path / "fits")
    later = jx.load(tmp_path / "fits", types=(cls,)).update(y[:, 494:])
    assert type(later[3].model) is cls and (later.nobs == 500).all()
    assert_allclose(
        later.log_likelihood[3], TRUTHS[cls][1]([*fits[3].params.values()], y[3]).sum(), rtol=1e-10
    )


def test_its_forecasts_cover(case):
    cls, y, fits = case
    forecast = fits.forecast(10, draws=400)
    low, high = np.moveaxis(forecast.quantile([0.05, 0.95]), -1, 0)
    assert 0.85 < ((low <= y[:, 490:]) & (y[:, 490:] <= high)).mean() < 0.96
    if cls is Ingarch:
        phi, center = (fits.params[name][:, None] for name in ("phi", "center"))
        assert_allclose(
            forecast.mean, center + phi ** np.arange(10) * (forecast.mean[:, :1] - center), rtol=0.1
        )


def test_bad_and_short_series_stand_alone():
    with pytest.warns(UserWarning, match="2 of 6 series are invalid_data"):
        fits = jx.fit_many(Ingarch(), [c[:60], c[:2], 0 * c[:60], 0 * c[:60] + 7, put(c, 9, -1)[:60], []])
    assert fits.status[0] in USABLE
    assert [*fits.status[1:]] == ["too_short", "degenerate", "degenerate", "invalid_data", "invalid_data"]
    assert_allclose(fits.forecast(1).mean[2:4, 0], [0, 7], atol=1e-6)
    assert fits.message[1] == "fewer than 6 observations, so the estimates are only a guess"


def test_backtests_and_dask_equal_fits():
    model, frame = Ingarch(jx.Poisson(), phi=0.9), df[df.ds < "2021-04-20"]
    expected = jx.fit_many(model, frame[frame.ds < "2021-04-19"]).forecast(1).to_frame()
    assert_allclose(jx.backtest(model, frame, 1, 1).forecast, expected.forecast)
    lazy = jaxew.dask.fit_many(model, dd.from_pandas(frame[frame.ds < "2021-04-19"], npartitions=2))
    found = lazy.forecast(1).to_frame().compute(scheduler="synchronous")
    assert_allclose(found.sort_values("unique_id").forecast, expected.forecast)


class Seasonal(jx.Model):
    """It has no `dist`, a count in its state, regressors, and a distribution that changes at each step."""

    season: list | None = jx.param(C.vector(C.real), start=[0.0, 0.0, 0.0])
    coef: list | None = jx.param(C.vector(C.real))
    scale: float | None = jx.param(C.positive)
    support, inputs = C.real, ("x",)

    def init(self, u):
        return {"step": -1}

    def advance(self, state, u):
        return {"step": state["step"] + 1}

    def absorb(self, state, y, u):
        return state

    def law(self, state, u):
        dist = jx.GaussianMean(self.scale)
        return jx.Law(dist, dist.theta(self.season[state["step"] % 3] + u.x @ self.coef))

    def guess(self, y, u):
        return [{"coef": jnp.zeros(u.x.shape[1]), "season": jnp.full(3, level)} for level in (0.0, y[0])]


def test_a_static_regression_equals_least_squares(tmp_path):
    y, design = put(w + 2 * z, 9, nan), np.c_[np.eye(3)[np.arange(202) % 3], np.r_[z, 1, 2]]
    seen = np.flatnonzero(~np.isnan(y))
    expected = np.linalg.lstsq(design[seen], y[seen])[0]
    jx.fit(Seasonal(), y, x=z).save(tmp_path / "fit")
    fit = jx.load(tmp_path / "fit", types=(Seasonal,))
    assert_allclose(np.r_[fit.params["season"], fit.params["coef"]], expected, rtol=1e-6)
    assert_allclose(fit.params["scale"], np.std(y[seen] - design[seen] @ expected), rtol=1e-5)
    assert_allclose(fit.forecast(2, x=[1, 2]).mean, design[200:] @ expected, rtol=1e-6)
    with pytest.raises(ValueError, match=r"Seasonal\.guess.*give x="):
        jx.fit(Seasonal(), y)
    with pytest.raises(ValueError, match="Seasonal has no use for n"):
        jx.fit(Seasonal(), y, x=z, n=2)


class Scaled(jx.Model):
    """The scale of a model's Gaussian, written as a family that is made at each step."""

    dist: jx.Distribution = jx.GaussianMean(1.0)
    scale: float | None = jx.param(C.positive)

    def init(self, u):
        return ()

    def absorb(self, state, y, u):
        return state

    def law(self, state, u):
        return jx.Law(jx.GaussianVariance(self.scale), -0.5)


def test_a_model_may_have_no_state_and_a_parameter_may_move_the_whole_density():
    fit = jx.fit(Scaled(), w)
    assert_allclose(fit.params["scale"], w.mean(), rtol=1e-6)
    assert fit.params["dist.scale"] == 1 and fit.forecast(2).quantile(0.5) == pytest.approx(w.mean(), abs=0.1)


class Wrapper(jx.Model):
    inner: jx.Model
    inputs = ("n", "x")

    @property
    def dist(self):
        return self.inner.dist

    def init(self, u):
        return self.inner.init(u)

    def advance(self, state, u):
        return self.inner.advance(state, u)

    def absorb(self, state, y, u):
        return self.inner.absorb(state, y, u)

    def law(self, state, u):
        return self.inner.law(state, u)


@pytest.mark.parametrize(
    ("inner", "y"),
    [(jx.EW(jx.Poisson()), c), (jx.GAS(jx.Poisson()), c), (jx.ETS("ANN"), w), (Ingarch(jx.Poisson()), c)],
    ids=lambda value: type(value).__name__,
)
def test_a_wrapped_model_keeps_its_search(inner, y):
    fit, expected = jx.fit(Wrapper(inner), y), jx.fit(inner, y)
    assert_allclose(fit.log_likelihood, expected.log_likelihood, atol=1e-5)
    assert [*fit.params] == [*expected.params] and type(fit.model.inner) is type(inner)
    assert_allclose([*fit.params.values()], [*expected.params.values()], rtol=2e-3)


@pytest.mark.parametrize(
    ("inner", "y", "x"),
    [
        (jx.EW(jx.Regression(jx.Poisson()), 0.8, 0.5, [0.1]), c[:30], z[:30]),
        (jx.ProPar(jx.Quantiles([0.2, 0.8]), 0.5, 0.9, [49, 51]), w, None),
        (jx.AdaptiveEPD(1.5, 0.9, 0.99, 1.0), r, None),
        (jx.EWMM(jx.losses.Square(), 5), w, None),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_five_methods_are_the_whole_of_a_built_in_model(inner, y, x, x64):
    assert_allclose(Wrapper(inner).log_likelihood(y, x=x), inner.log_likelihood(y, x=x), rtol=1e-9)


def test_a_wrapped_ets_keeps_its_widening_and_its_least_length():
    fit, expected = jx.fit(Wrapper(jx.ETS("ANN")), w[:12]), jx.fit(jx.ETS("ANN"), w[:12])
    assert fit.params["widening"] > 1.05
    found, wanted = (np.diff(f.forecast(2, draws=20_000).quantile([0.1, 0.9]))[:, 0] for f in (fit, expected))
    assert_allclose(found[0], wanted[0], rtol=1e-3)
    assert_allclose(found[1], wanted[1], rtol=0.03)
    seasonal = jx.ETS("ANA", 12, 0.3, gamma=0.1, season0=np.zeros(12))
    assert jx.fit_many(Wrapper(seasonal), [w[:23]]).status[0] == "too_short"


def test_a_wrapped_quantile_model_keeps_its_global_search():
    inner = jx.ProPar(jx.Quantiles([0.1, 0.5]))
    fit = jx.fit(Wrapper(inner), w)
    assert fit.status in USABLE
    assert_allclose(fit.log_likelihood, jx.fit(inner, w).log_likelihood, rtol=1e-3)


def test_what_a_wrapper_cannot_estimate_is_refused():
    class Pair(Scaled):
        parts: tuple = (jx.EW(jx.Poisson()), jx.GAS(jx.Poisson()))

    class Choosing(Scaled):
        inner: jx.Model = jx.AutoETS()

    class Withholding(Wrapper):
        def advance(self, state, u):
            return self.inner.advance(state, u._replace(x=None))

    with pytest.raises(TypeError, match=r"Pair\.parts is a tuple, inside which nothing is estimated"):
        jx.fit(Pair(), w)
    with pytest.raises(TypeError, match=r"Choosing\.inner must be one model, but AutoETS"):
        jx.fit(Choosing(), w)
    with pytest.raises(ValueError, match=r"no method of Withholding.* uses coef: give it a value"):
        jx.fit(Withholding(jx.GAS(jx.Poisson())), c, x=z)


def test_a_named_tuple_in_a_field_keeps_its_names_when_saved(tmp_path):
    class Shifted(Scaled):
        options: tuple = namedtuple("Options", "shift")(3.0)

        def law(self, state, u):
            return jx.Law(jx.GaussianVariance(self.scale + self.options.shift), -0.5)

    jx.fit(Shifted(), w).save(tmp_path / "fit")
    fit = jx.load(tmp_path / "fit", types=(Shifted,))
    assert_allclose(fit.forecast(1).quantile(0.5), w.mean(), rtol=1e-6)


def test_the_shared_base_has_few_private_members():
    private = {name for name in dir(jx.Model) if name[0] == "_" and not name.endswith("__")}
    assert len(private) <= 12


def mistaken(**methods):
    return type(Ingarch)("Mine", (Ingarch,), methods)(jx.Poisson(), phi=0.9)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"absorb": lambda self, mean, y, u: jnp.stack([mean, y])}, r"Mine\.absorb must keep the shapes"),
        ({"advance": lambda self, mean, u: (mean, mean)}, r"Mine\.advance must keep the shapes"),
        ({"absorb": lambda self, mean, y, u: None}, r"Mine\.absorb must return the state"),
        ({"init": lambda self, u: 1}, r"Mine\.advance returns floats where `init`"),
        ({"law": lambda self, mean, u: mean}, r"Mine\.law must return jaxew\.Law"),
        ({"law": lambda self, mean, u: jx.Law(self.dist, jnp.ones(3))}, r"Mine\.law must give one theta"),
        ({"law": lambda self, mean, u: jx.Law(jx.NegativeBinomial(), mean)}, r"Mine\.law .* no dispersion"),
        ({"guess": lambda self, y: {"centre": 1.0}}, r"Mine\.guess gives 'centre'"),
        ({"guess": lambda self, y: 1.0}, r"Mine\.guess must return a dict"),
        ({"guess": lambda self, y: {"center": jnp.ones(2)}}, r"Mine\.guess must give center the shape \(\)"),
        (
            {"absorb": lambda self, mean, y, u: mean + 0.3 * (y - mean)},
            r"no method of Mine\(Poisson\) uses gain",
        ),
        ({"inputs": "x"}, r"Mine\.inputs must be a tuple"),
        ({"guess": lambda self, y: {"center": y.mean()}}, r"Mine\.guess must start center .* nan.*nanmean"),
        ({"init": lambda self, u: jnp.log(-self.center)}, r"Mine\.init gives a state that is not finite"),
        (
            {"absorb": lambda self, mean, y, u: self.gain / (0 * mean)},
            r"Mine\.absorb gives .* not finite at step 1 ",
        ),
        (
            {"law": lambda self, mean, u: jx.Law(jx.Geometric(), mean)},
            r"Mine\.law gives theta = 4.975 at step 1 .* outside",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_names_its_method(methods, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jx.fit(mistaken(**methods), c[:40] * 0 + np.arange(40) % 3 + 4)


def test_in_a_batch_a_bad_value_fails_one_series_and_names_the_method():
    model = mistaken(absorb=lambda self, mean, y, u: mean + self.gain * (jnp.sqrt(20 - y) - mean))
    with pytest.warns(UserWarning, match=r"1 of 2 series are not_converged .*Mine\.absorb .* at step 10 "):
        fits = jx.fit_many(model, [c[:40], put(c, 9, 21)[:40]])
    assert fits.status[0] in USABLE


def test_a_theta_outside_the_domain_is_nan_though_its_formula_is_finite():
    class Shapes(Scaled):
        def law(self, state, u):
            return jx.Law(jx.Gamma(), jnp.array([self.scale - 2, -1.0]))

    assert np.isfinite(jx.Gamma().psi(jnp.array([0.5, -1.0])))
    assert np.isnan(Shapes(scale=0.5).log_likelihood(w))


def test_a_model_must_say_where_y_lies_and_its_support_is_checked():
    class Bare(jx.Model):
        init = absorb = law = Scaled.init

    class Positive(Robust):
        support = C.positive

    with pytest.raises(TypeError, match="Bare must say where y lies"):
        jx.fit(Bare(), w)
    with pytest.raises(jx.DataError, match="support of Positive needs greater than 0"):
        jx.fit(Positive(), r)
    with pytest.raises(ValueError, match="Robust has no value for alpha"):
        Robust().filter(w)


def test_a_built_in_model_is_wrapped_and_not_overridden():
    with pytest.raises(TypeError, match="cannot replace `absorb`"):

        class Clipped(jx.EW):
            def absorb(self, state, y, u):
                return state


def test_the_core_methods_work_under_vmap_and_grad(x64):
    def value(alpha):
        return Robust(jx.StudentTLocation(1.0, 4.0), alpha, 50.0).log_likelihood(w)

    expected = slopes(lambda p: robust_terms([p[0], 50, 1, 4], w).sum(), np.array([0.4]))
    assert_allclose(jax.vmap(jax.grad(value))(np.array([0.4])), expected, rtol=1e-5)


def test_a_wrapped_model_keeps_its_origin_in_refits_and_groups():
    model = Wrapper(jx.EW(jx.Gaussian(), 0.0, 0.5))
    fit = jx.fit(model, 1e6 + w)
    assert (fit.bootstrap(3).params["origin"] == fit.params["origin"]).all()
    means = jx.fit_many(model, [1e6 + w, 1e6 + 10 + w], shared="center").forecast(1).mean
    assert_allclose(means - 1e6, w.mean() + 5, atol=0.01)

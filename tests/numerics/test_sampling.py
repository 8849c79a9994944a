import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxew._numerics import sampling

pytestmark = pytest.mark.usefixtures("x64")
KEY, SIZE = jax.random.key(0), 100_000


@pytest.mark.parametrize("rate", [0.0, 1e-3, 2.5, 29.9, 30.0, 500.0, 1e9])
def test_poisson_draws_are_scipys_quantiles(rate):
    draws, levels = sampling.poisson(KEY, jnp.full(SIZE, rate)), sampling.open_uniform(KEY, (SIZE,))
    if rate < 1e6:
        slack = 1e-5 if rate >= 30 else 1e-13
        assert np.all(stats.poisson.cdf(draws - 1, rate) <= levels + slack)
        assert np.all(stats.poisson.cdf(draws, rate) >= levels - slack)
    else:
        assert stats.kstest(draws, stats.norm(rate, np.sqrt(rate)).cdf).pvalue > 1e-3


@pytest.mark.parametrize("shape", [1e-3, 0.3, 1.0, 7.0, 1e6])
def test_log_gamma_variates(shape):
    draws = sampling.log_gamma_variate(KEY, jnp.full(SIZE, shape))
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize("shape", [sampling._BOOST, 40.0, 1e4])
def test_the_expansion_is_the_gamma_quantile(shape):
    z, rows = np.linspace(-8.2, 8.2, 999), enumerate(sampling._LOG_GAMMA_QUANTILE, 1)
    logs = sum(shape ** (-k / 2) * z ** (k % 2) * np.polyval(row[::-1], z**2) for k, row in rows)
    assert (np.diff(logs) > 0).all()
    assert np.abs(stats.gamma.cdf(shape * np.exp(logs), shape) - stats.norm.cdf(z)).max() < 1e-5


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_small_poisson_quantiles_at_every_count(wide):
    rate, count = np.meshgrid([1e-6, 0.4, 7.0, 29.99], np.arange(80))
    mass = stats.poisson.pmf(count, rate)
    seen = mass > (1e-12 if wide else 1e-4)
    with jax.enable_x64(wide):
        levels = jnp.asarray(stats.poisson.cdf(count, rate) - mass / 2)
        found = np.asarray(sampling._small_poisson_quantile(levels, jnp.asarray(rate)))
    assert (found == count)[seen].all()


@pytest.mark.parametrize("concentration", [1e-9, 0.4, 2.0, 30.0, 1e7])
def test_von_mises(concentration):
    draws = sampling.von_mises(KEY, jnp.full(SIZE, concentration))
    assert stats.kstest(draws, stats.vonmises(concentration).cdf).pvalue > 1e-3

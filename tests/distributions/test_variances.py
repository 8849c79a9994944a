"""A forecast's variance at its first step is exact, whatever the distribution."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxew as jx
from tests.distributions import test_beyond_families as beyond
from tests.distributions.catalogue import CATALOGUE
from tests.distributions.test_catalogue import WITH_N, given
from tests.samples import c, r

variance = jax.jit(jx.Law.variance)


@pytest.mark.parametrize(("name", "n"), [pair for pair in WITH_N if pair[0] != "VonMises"])
def test_each_family_has_scipys_variance(name, n, x64):
    case = CATALOGUE[name]
    law, found = case.reference(case.theta, **given(n)), variance(jx.Law(case.dist, case.theta, n))
    if hasattr(law, "var"):
        assert_allclose(found, law.var(), rtol=1e-7)
    else:
        assert_allclose(found, case.draw(200_000, **given(n)).var(axis=0), rtol=0.03)


@beyond.each
def test_other_distributions_have_that_of_their_density(dist, reference, x64):
    law = reference(beyond.STATE)
    expected = beyond.expected(dist, law, lambda y: (y - law.mean()) ** 2)
    assert_allclose(variance(jx.Law(dist, dist.link(beyond.STATE))), expected, rtol=1e-5)


def test_a_forecast_needs_no_draws_for_it():
    fit = jx.fit(jx.EW(jx.NegativeBinomial(0.3), 0.8, 0.7, 5.0), c)
    mean = fit.forecast(1).mean[0]
    assert_allclose(fit.forecast(2, draws=1).variance[0], mean + 0.3 * mean**2)
    assert jx.fit(jx.GAS(jx.StudentTScale(df=2.0), 0.05, 0.9, 0.0), r).forecast(1).variance[0] == np.inf

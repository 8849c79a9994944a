"""Every family of the catalogue under `ProPar` and `GAS`, against the slope of SciPy's density."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxew as jx
from jaxew._distributions.integrals import quick_jit
from tests.distributions.catalogue import CATALOGUE


@pytest.mark.parametrize("name", CATALOGUE)
def test_an_update_follows_scipys_score(name, x64):
    case, rate = CATALOGUE[name], 0.05
    dist, y = case.dist, case.draw(2)[:1]
    center = np.full(dist._state_shape(y.shape[1:], None), -0.2)
    link = quick_jit(jax.vmap(dist.link))

    def score(state):
        shifts = 1e-5 * np.eye(center.size).reshape(-1, *center.shape)
        thetas = np.asarray(link(np.concatenate([state + shifts, state - shifts])))
        above, below = np.reshape([case.log_prob(y[0], theta) for theta in thetas], (2, *center.shape))
        return (above - below) / 2e-5

    state = explicit = center + rate * score(center)
    for _ in range(60):  # half steps, as whole ones may not contract
        state = (state + center + rate * score(state)) / 2
    for kind, expected in ((jx.GAS, explicit), (jx.ProPar, state)):
        found = quick_jit(lambda y, kind=kind: kind(dist, rate, 0.9, center).filter(y).theta)(y)
        assert_allclose(found[0], link(np.array([expected, center] * center.size))[0], rtol=1e-6, atol=1e-8)

"""Derivatives of matrix functions, and Newton's step, against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxew._numerics import linalg, quadratic

pytestmark = pytest.mark.usefixtures("x64")
g = np.random.default_rng(0)
AXES = np.linalg.qr(g.normal(size=(4, 4)))[0]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (linalg.log_det, lambda a: np.linalg.slogdet(a)[1]),
        (linalg.inverse, np.linalg.inv),
        (linalg.inverse_root, lambda a: np.linalg.inv(np.linalg.cholesky(a)).T),
    ],
)
def test_two_derivatives_along_any_direction(ours, theirs):
    matrix, direction, step = AXES * [0.5, 1, 2, 9] @ AXES.T, g.normal(size=(4, 4)), 1e-4

    def along(t):
        return ours(matrix + t * direction)

    slope, bend = jax.jit(lambda t: jax.jvp(jax.jacrev(along), (t,), (1.0,)))(0.0)
    below, at, above = (theirs(matrix + t * (direction + direction.T) / 2) for t in (-step, 0, step))
    assert_allclose(slope, (above - below) / (2 * step), atol=1e-5)
    assert_allclose(bend, (above - 2 * at + below) / step**2, atol=1e-4)


def test_a_step_goes_downhill_whatever_its_neighbours_curvature():
    gradient = np.array([1.0, 1.0, 0.0])
    definite, saddle, flat = (np.array([[1, r, 0], [r, 1, 0], [0, 0, 1.0]]) for r in (0.5, -3, 1))
    steps = jax.jit(jax.vmap(quadratic.search_step, (None, 0)))(gradient, np.stack([definite, saddle, flat]))
    # The gradient is an axis of each matrix, with the curvature 1 + r.
    assert_allclose(steps, -gradient / np.array([[1.5], [2], [2]]), atol=1e-12)

"""Models as a user writes them."""
# The layout shows their true length.
# fmt: off
# ruff: noqa: E501

import jax.numpy as jnp

import jaxew as jx


class Robust(jx.Model):
    """Exponential smoothing that no outlier can move far."""

    dist: jx.Distribution = jx.StudentTLocation()
    alpha: float | None = jx.param(jx.constraints.unit_interval, start=0.3)
    level0: float | None = jx.param(jx.constraints.real, start=0.0)

    def init(self, u): return self.level0
    def absorb(self, level, y, u): return level + self.alpha * self.dist.scale * jnp.tanh((y - level) / self.dist.scale)
    def law(self, level, u): return jx.Law(self.dist, level)
    def guess(self, y): return {"level0": jnp.nanmedian(y)}


class Ingarch(jx.Model):
    """Counts whose mean moves toward the last count, and back toward a centre."""

    dist: jx.Distribution = jx.NegativeBinomial()
    gain: float | None = jx.param(jx.constraints.unit_interval, start=0.3)
    phi: float | None = jx.param(jx.constraints.unit_interval, start=0.8)
    center: float | None = jx.param(jx.constraints.positive)

    def init(self, u): return self.center
    def advance(self, mean, u): return self.center + self.phi * (mean - self.center)
    def absorb(self, mean, y, u): return mean + self.gain * (y - mean)
    def law(self, mean, u): return jx.Law(self.dist, self.dist.theta(mean))
    def guess(self, y): return {"center": jnp.nanmean(y)}

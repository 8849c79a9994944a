"""The Conway-Maxwell-Poisson family, whose ψ is a sum."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.averages import local_variance, nan_average
from jaxew._distributions.base import as_float
from jaxew._distributions.counts import LogMeanCounts
from jaxew._distributions.exponential_family import tilted
from jaxew._distributions.parameters import Param, param
from jaxew._numerics import quadrature
from jaxew._numerics.derived import Density
from jaxew._numerics.special import log_gamma

# Terms whose log is this far below the largest are left out.
_DEPTH = 36.0
# Past this, rounding in log y! is no longer small.
_LARGEST_MODE = 1e11


class ConwayMaxwellPoisson(LogMeanCounts):
    """Counts with probabilities proportional to `rate`ʸ/(y!)^nu; theta is the log of the moving rate.

    The variance is about mean/nu: at 1 this is the Poisson, and towards 0 it nears the geometric. `nu` is
    static because, were it to move, ψ′ would have no inverse for data more dispersed than that.
    """

    nu: Param = param(constraints.positive)
    domain = constraints.real
    _breadth = 5 * quadrature.ORDER

    def psi(self, theta: Array) -> Array:
        return self._sum_near(jnp.maximum(theta, -1e30))(theta)

    def _sum_near(self, near: Array) -> Callable[[Array], Array]:
        """ψ as a sum over the terms that matter at `near`. Finding those costs more than summing them."""
        edges, mode = self._layout(near)
        rule = quadrature.panel_rule(edges[..., :-1], edges[..., 1:], discrete=True)
        y, weights = (part.reshape(*mode.shape, self._breadth) for part in rule)
        # Measuring from the mode keeps ψ″ from being a difference of large numbers.
        base, steps = log_gamma(mode + 1), y - mode[..., None]
        # XLA stores a quotient, where it would work out a difference again for each derivative.
        slopes = (log_gamma(y + 1) - base[..., None]) / jnp.where(steps == 0, 1.0, steps)

        def psi(theta: Array) -> Array:
            theta = jnp.maximum(theta, -1e30)  # a count that is always 0 has theta = −inf
            terms = weights * jnp.exp(steps * (theta[..., None] - self.nu * slopes))
            return theta * mode - self.nu * base + jnp.log(terms.sum(axis=-1))

        return psi

    def _psi_for(self, mu: Array) -> Callable[[Array], Array]:
        return self._sum_near(self._newton_start(mu))

    def log_base(self, y: Array) -> Array:
        return -self.nu * log_gamma(y + 1.0)

    def theta(self, mu: ArrayLike) -> Array:
        mu = as_float(mu)
        return jnp.where(mu == 0, -jnp.inf, super().theta(jnp.where(mu == 0, 1.0, mu)))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"mean": self.mu(theta), "rate": jnp.exp(as_float(theta))}

    def _layout(self, theta: Array) -> tuple[Array, Array]:
        """The edges of five panels that hold all the mass, and the mode."""
        theta, nu = lax.stop_gradient((theta, as_float(self.nu)))
        center, depth = jnp.exp(theta / nu), _DEPTH / nu
        center = jnp.where(center < _LARGEST_MODE, center, jnp.nan)
        reach = jnp.sqrt(2 * center * depth)
        # From a bound, Newton's steps come down to where Stirling's formula puts the end of the tail.
        high = center + reach + depth + 2
        for _ in range(3):
            high = jnp.maximum((high - center + depth) / (jnp.log(high) - theta / nu), center + 2)
        # One more count covers a theta near this one, however small the variance.
        low = jnp.floor(jnp.maximum(center - reach - 1, 0.0))[..., None]
        first = low + quadrature.ORDER
        growth = jnp.maximum(high[..., None] + 2, first + 4 * quadrature.ORDER) / first
        # Panels lengthen by a fixed ratio, but none is shorter than what is summed exactly.
        steps = np.arange(5.0)
        ratios = jnp.exp(jnp.log(growth) * steps / 4)
        edges = jnp.maximum(jnp.round(first * ratios), first + quadrature.ORDER * steps)
        return jnp.concatenate([low, edges], axis=-1), jnp.floor(center)

    def _density(self, theta: Array, n: Array | None) -> Density:
        theta = jnp.maximum(theta, -1e30)
        log_density = Partial(tilted, self, theta, None, self.psi(theta))
        return super()._density(theta, n)._replace(log_density=log_density, layout=self._layout(theta))

    def _newton_start(self, mu: Array) -> Array:
        # Exact for the Poisson, for the geometric, and as mu nears 0.
        nu = self.nu
        rough = nu * jnp.log1p(mu) + jax.nn.log_sigmoid(jnp.log(mu))
        # The next order at both ends of mu. In full, it could leave a huge nu no variance to go by.
        return rough + jnp.maximum((1 - nu) * nu * mu / (1 + mu) / (2.4 + nu * (0.84 + 2 * mu)), -2.0)

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        mean = nan_average(y)
        ratio = mean / local_variance(as_float(y))
        return {"nu": jnp.where(jnp.isfinite(ratio), jnp.minimum(ratio, 10 + mean), 1.0)}

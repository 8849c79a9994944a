"""`EW`, the public class."""

from jaxew._distributions.exponential_family import ExponentialFamily, Means
from jaxew._distributions.frames import Regression
from jaxew._distributions.parameters import check_range, recast, unset
from jaxew._models.built_in import Facade
from jaxew._models.ew.base import Fields, Weighted
from jaxew._models.ew.general_frames import GeneralFrames
from jaxew._models.ew.sums import DiscountedSums
from jaxew._models.steps import Inputs


class EW(Fields, Facade):
    """Maximises, at each step, a discounted blend of the log-likelihood and its expectation at the centre.

    For an exponential family, E[h(Y)] is then a weighted average of the centre and of the past h(y). This is
    Definition 2 of Donker van Heel and Shephard (2025).

    Args:
        dist: An exponential family, a `Regression` on one, or a family whose `h` and `psi` take `x`.
        alpha: The weight on the data, in [0, 1]. At 0 nothing moves; at 1 there is no pull to the centre.
        lam: The discount on the past, in [0, 1].
        center: The long-run E[h(Y)], per unit of n. Where the family depends on `x`, the theta that gives it.
        start: "exact" sums from the first observation. "steady" gives the centre the weight of an endless
            past, so that the steady-state recursion (GARCH's, for a variance) holds from the first step.
        prior: A smooth, concave log density of theta, which is added to what each step maximises.
    """

    def __check_init__(self) -> None:
        if not isinstance(
            self.dist.dist if isinstance(self.dist, Regression) else self.dist, ExponentialFamily
        ):
            raise TypeError(f"EW needs an exponential family, such as Poisson(), but dist is {self.dist!r}")
        if self.start not in ("exact", "steady"):
            raise ValueError(f"start must be 'exact' or 'steady', but it is {self.start!r}")
        if self.prior is not None and (isinstance(self.prior, type) or not callable(self.prior)):
            raise TypeError(
                f"prior must be a function that gives a log density of theta, but it is {self.prior!r}"
            )
        if self.dist._needs_x:
            return
        means = self.dist.mean_domain
        if self.center is not None and not (unset(self.dist) and isinstance(means, Means)):
            if not self.dist.support.event_ndim:
                self._implementation()._check_shapes((), Inputs())
            check_range("center", self.center, means)

    def _implementation(self) -> Weighted:
        return recast(self, GeneralFrames if self.dist._needs_x else DiscountedSums)

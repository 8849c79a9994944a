"""`check_family`: what is wrong with a distribution, in words."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._distributions.base import Distribution, as_float, with_n
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.integrals import Points, each, points_of
from jaxew._distributions.methods import lookup
from jaxew._distributions.parameters import assign, slots, unset, values_of
from jaxew._distributions.report import NORMALISED, Finding, NotChecked, Report, show
from jaxew._numerics import enumeration
from jaxew._numerics.sets import Circle, Interval, Vector

_CASES, _DRAWS = 4, 4000
# A difference counts if it is beyond this share of a standard deviation, plus this many standard errors.
_TOLERANCE, _ERRORS = 1e-4, 6.0


def check_family(dist: Distribution) -> Report:
    """Test a distribution's parts against each other, at several values of theta, in float64.

    Print the report, or read `.ok`. A static parameter that is None is tried at its starting value, and a
    dimension that is free at 3.
    """
    if not isinstance(dist, Distribution):
        raise TypeError(f"check_family takes a distribution, such as Poisson(), but it was given {dist!r}")
    with jax.enable_x64(True), np.errstate(all="ignore"):
        tried = {name: _starting_value(dist, name) for name in unset(dist)}
        suite = _Checks(assign(dist, tried))
        findings = [Finding.of("The shapes fit together", suite.shapes)]
        if findings[0].problem is None:
            findings += [Finding.of(claim, check) for claim, check in suite.checks()]
        setting = {name: show(value) for name, value in tried.items()}
        if len(findings) > 1 and suite.event:
            setting["the shape of y"] = str(list(suite.event))
        return Report(type(dist).__name__, setting, findings)


def _starting_value(dist: Distribution, name: str) -> Any:
    constraint, start, *_ = slots(dist)[name].declaration
    return np.asarray(constraint.example((3,) * constraint.event_ndim))[()] if start is None else start


def _rows(values: np.ndarray, leading: int = 1) -> np.ndarray:
    return values.reshape(*values.shape[:leading], -1)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.isfinite(_rows(values)).all(axis=1)


@dataclass
class _Checks:
    """Each check returns what is wrong, or None. The first `_CASES` rows of `theta` are ordinary values."""

    dist: Any

    def checks(self) -> list[tuple[str, Callable[[], str | None]]]:
        dist, family = self.dist, isinstance(self.dist, ExponentialFamily)
        listed = [
            (family, "The domain is where psi is finite", self.domain),
            (family, "psi is convex", self.convex),
            (family, "h is minimal", self.minimal),
            (True, NORMALISED, self.integral),
            (family, "E[h] is psi'", self.expectation),
            (family, "theta(mu) inverts psi'", self.inverse),
            (family and dist._may_lack_means, "The means fill the hull of h", self.hull),
            (family and dist._defines("mean_domain"), "mean_domain is the range of psi'", self.mean_domain),
            (True, "Gradients are finite, also at the edges", self.gradients),
            (
                dist._defines("sample", "quantile") or (family and dist._is_enumerated),
                "The sampler agrees",
                self.sampler,
            ),
            (dist._defines("cdf"), "The cdf agrees", self.cdf),
            (dist._defines("quantile"), "The quantiles agree", self.quantile),
            (dist._defines("mean"), "The mean agrees", self.mean),
        ]
        return [(claim, check) for applies, claim, check in listed if applies]

    def shapes(self) -> str | None:
        dist, errors = self.dist, []
        for size, length in itertools.product((3, 2, *range(4, 11), 1), repeat=2):
            self.event = (size,) * dist.support.event_ndim
            try:
                y = jax.eval_shape(lambda: dist.support.example(self.event))
                if isinstance(dist, ExponentialFamily):
                    theta = jax.eval_shape(dist.h, y)
                    value = jax.eval_shape(dist.psi, theta)
                else:
                    theta = jax.ShapeDtypeStruct((length,) * dist.domain.event_ndim, float)
                    value = jax.eval_shape(dist.log_prob, y, theta)
                self.free = jax.eval_shape(dist.domain.inverse, theta).shape
                if not value.shape:
                    return None
                errors.append(f"a theta of shape {theta.shape} gives the shape {value.shape}, not one number")
            except (TypeError, ValueError, IndexError) as error:
                errors.append(str(error).splitlines()[0])
        return f"h, psi, the support and the domain do not fit together: {errors[0]}"

    @cached_property
    def coordinates(self) -> np.ndarray:
        """Ordinary values, then wider ones, then each coordinate far out at either end."""
        size = int(np.prod(self.free))
        uneven = 0.2 * np.cos(1 + 2.4 * np.arange(_CASES * size)).reshape(_CASES, size)
        ordinary = np.array([[0.15], [-0.2], [0.7], [1.3]]) + uneven
        axes = np.r_[np.eye(size), -np.eye(size)]
        return np.r_[ordinary, 3 * axes + uneven[0], np.zeros((1, size)), 30 * axes].reshape(-1, *self.free)

    @cached_property
    def theta_and_jacobian(self) -> tuple[np.ndarray, np.ndarray]:
        """Theta at those coordinates, and its Jacobian."""
        forward = self.dist.domain.forward
        return each(lambda z: (forward(z), jax.jacfwd(forward)(z)))(self.coordinates)

    @property
    def theta(self) -> np.ndarray:
        return self.theta_and_jacobian[0]

    @cached_property
    def n(self) -> np.ndarray | None:
        return np.array([1.0, 1.0, 3.0, 2.0]) if self.dist._takes_n and not self.event else None

    @cached_property
    def _derivatives(self) -> Callable[[np.ndarray], Any]:
        return each(lambda theta: (self.dist.psi(theta), self.dist.mu(theta), self.dist.cov(theta)))

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ψ, ψ′ as a vector and ψ″ as a matrix, at every theta."""
        psi, mu, cov = self._derivatives(self.theta)
        return psi, _rows(mu), cov.reshape(len(psi), mu[0].size, -1)

    @cached_property
    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of h that ψ claims, in each case."""
        _, mu, cov = (part[:_CASES] for part in self.moments)
        count = 1.0 if self.n is None else self.n[:, None]
        return count * mu, np.sqrt(count * np.abs(np.diagonal(cov, axis1=1, axis2=2)))

    @cached_property
    def _points(self) -> Points | None:
        return points_of(self.dist, self.theta[:_CASES], self.n, self.event)

    @property
    def _has_flat_base(self) -> bool:
        """Whether ψ suits a finite support whose values all weigh alike, but perhaps for a constant."""
        if not (self.event and enumeration.is_finite(self.dist.support)) or self._points is None:
            return False
        totals = self._points.masses.sum(axis=1)
        return bool(np.ptp(totals) < _TOLERANCE * totals.min())

    @property
    def points(self) -> Points:
        if not (self.dist._is_normalized or self._has_flat_base):
            raise NotChecked("there is no log_base")
        if self._points is None:
            raise NotChecked("this support cannot be integrated over")
        if self._points.random and np.isnan(self._points.masses).all():
            raise NotChecked("sampling did not find the distribution's mass")
        return self._points

    def _first(self, wrong: np.ndarray, describe: Callable[[int], str]) -> str | None:
        """The description of the first row that has anything wrong, with its theta."""
        if not wrong.any():
            return None
        row = int(_rows(wrong).any(axis=1).argmax())
        count = f" and n = {self.n[row]:g}" if self.n is not None and len(wrong) == _CASES else ""
        return f"{describe(row)}, at theta = {show(self.theta[row])}{count}"

    def _average(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of values [case, point, k] under the density, and how far sampling may have moved it."""
        weights = (self.points.masses / self.points.masses.sum(axis=1, keepdims=True))[..., None]
        mean = (weights * values).sum(axis=1)
        return mean, self.points.random * _ERRORS * np.linalg.norm(weights * (values - mean[:, None]), axis=1)

    def _statistics(self, y: np.ndarray) -> np.ndarray:
        return _rows(each(jax.vmap(self.dist.h))(y), 2)

    def domain(self) -> str | None:
        psi, domain = self.moments[0], self.dist.domain
        inner = _CASES + 2 * int(np.prod(self.free))
        # A ψ that is merely too large for floats has a slope that is so too.
        outside = np.isnan(psi) | (np.isinf(psi) & ~np.isinf(self.moments[1]).any(axis=1))
        if problem := self._first(outside[:inner], lambda _: "the domain is too wide: psi is not finite"):
            return problem
        entries = domain.entries if isinstance(domain, Vector) else [domain]
        for index, entry in enumerate(entries):
            for bound in (entry.low, entry.high) if isinstance(entry, Interval) else ():
                if np.isinf(bound):
                    continue
                theta = self.theta.copy()  # of the same shape, so that nothing is compiled again
                theta[:2] = theta[0]
                _rows(theta)[:2, index] = bound + 1e-6 * (1 + abs(bound)) * np.array([-1, 1])
                psi, mu, _ = self._derivatives(theta)
                if np.allclose(psi[0], psi[1], 1e-3, 1e-3) and np.allclose(mu[0], mu[1], 1e-2, 1e-2):
                    return f"the domain is too narrow: psi goes on smoothly past its bound at {show(bound)}"
        return None

    @cached_property
    def least_curvature(self) -> np.ndarray:
        """The least eigenvalue of ψ″ along the domain, once it is scaled to a unit diagonal."""
        cov = self.moments[2][:_CASES]
        jacobian = self.theta_and_jacobian[1][:_CASES].reshape(_CASES, cov.shape[1], -1)
        curvature = jacobian.mT @ cov @ jacobian
        scale = np.sqrt(np.abs(np.diagonal(curvature, axis1=1, axis2=2)))
        scale = np.where(scale > 0, scale, 1.0)
        scaled = np.nan_to_num(curvature / scale[:, None] / scale[..., None])
        return np.where(_finite(curvature), np.linalg.eigvalsh(scaled)[:, 0], np.nan)

    def convex(self) -> str | None:
        return self._first(self.least_curvature < -1e-9, lambda _: "psi is not convex: it curves downward")

    def minimal(self) -> str | None:
        if not (np.abs(self.least_curvature) <= 1e-9).all():
            return None
        return "h is not minimal: psi'' is singular, so some combination of its entries is constant; drop one"

    def integral(self) -> str | None:
        masses = self.points.masses
        total, error = masses.sum(axis=1), self.points.random * masses.std(axis=1) * masses.shape[1] ** 0.5
        return self._first(
            np.abs(total - 1) > _TOLERANCE + _ERRORS * error,
            lambda i: f"the density does not integrate to 1, but to {total[i]:.6g}",
        ) or self._first(
            np.isnan(total) & (not self.points.random),
            lambda _: "the density's integral does not converge, so the domain or the support may be wrong",
        )

    def expectation(self) -> str | None:
        (mean, noise), (mu, sd) = self._average(self._statistics(self.points.y)), self.expected
        if np.isnan(mean - mu).all():
            raise NotChecked("the density could not be integrated")
        wrong = np.abs(mean - mu) > _TOLERANCE * sd + noise + 1e-12 * np.abs(mu)
        return self._first(wrong, lambda i: f"E[h] is not psi': they are {show(mean[i])} and {show(mu[i])}")

    def inverse(self) -> str | None:
        theta, (_, mu, cov) = self.theta[:_CASES], (part[:_CASES] for part in self.moments)
        found = each(self.dist.theta)(mu.reshape(theta.shape))
        miss = _rows(found - theta)
        distance = np.sqrt(np.abs(np.einsum("ci,cij,cj->c", miss, cov, miss)))
        own = self.dist._defines("theta")
        cause = "the closed-form inverse disagrees with psi'" if own else "Newton's method cannot invert psi'"
        wrong = ~(distance < _TOLERANCE) & (self.least_curvature > 1e-9)
        return self._first(wrong, lambda i: f"{cause}: theta(mu) gives {show(found[i])}")

    def hull(self) -> str | None:
        inverse, mu = each(self.dist.theta), self.moments[1][: _CASES + 2 * int(np.prod(self.free))]
        mu = mu[_finite(inverse(mu))]
        blends = (0.9 * mu[:, None] + 0.1 * mu).reshape(-1, mu.shape[1])
        if not len(lost := blends[~_finite(inverse(blends))] if len(blends) else blends):
            return None
        return (
            f"the means do not fill the hull of h: no theta has the psi' {show(lost[0])}, though it is an "
            "average of two others. EW averages h, so it fails on such data; use GAS or ProPar"
        )

    def mean_domain(self) -> str | None:
        dist, claimed = self.dist, self.dist.mean_domain
        mu, inner = self.moments[1].reshape(self.theta.shape), _CASES + 2 * int(np.prod(self.free))

        def one(z: Array, mu: Array) -> tuple[Array, ...]:
            # Far out, psi' may round onto the edge or just past it.
            near = jnp.stack([mu + side * 1e-6 * (1 + abs(mu)) for side in (-1, 0, 1)])
            point = claimed.forward(z)
            is_reached = dist.domain.check(dist.theta(point)).all()
            return claimed.check(mu).all(), claimed.closure().check(near).any(), point, is_reached

        inside, is_near, point, is_reached = each(one)(self.coordinates, mu)
        outside = _finite(mu) & ~np.r_[inside[:inner], is_near[inner:]]
        if not (outside.any() or is_reached[:inner].all()):
            return f"mean_domain is too wide: no theta has the psi' {show(point[is_reached.argmin()])}"
        return self._first(outside, lambda i: f"mean_domain is too narrow: it lacks psi' = {show(mu[i])}")

    def gradients(self) -> str | None:
        if isinstance(self.dist, ExponentialFamily):
            psi, mu, cov = self.moments
            wrong = np.isfinite(psi) & (np.isnan(mu).any(axis=1) | np.isnan(cov).any(axis=(1, 2)))
            if problem := self._first(wrong, lambda _: "a gradient is NaN at an edge: psi' or psi'' is NaN"):
                return problem
            middle = ~_rows(self.coordinates).any(axis=1) & np.isnan(psi) & np.isfinite(psi[:_CASES]).all()
            if problem := self._first(middle, lambda _: "a gradient is NaN at an edge: psi itself is NaN"):
                return problem
        return self._density_gradients()

    def _density_gradients(self) -> str | None:
        """At the value that stands in for a missing y, and at the closed ends of y and static parameters."""
        dist, support = self.dist, self.dist.support
        declared = {name: slot.declaration for name, slot in slots(dist).items()}
        given = {k: np.asarray(v, float) for k, v in values_of(dist).items() if declared[k].estimable}
        statics = [given] + [
            given | {name: np.full_like(value, end)}
            for name, value in given.items()
            for end in _closed_ends(declared[name].constraint)
        ]
        ys = [np.asarray(support.example(self.event)), *_closed_ends(support)]
        cases = list(itertools.product(ys, statics))

        def density(theta: Array, static: dict[str, Array], y: Array) -> Array:
            return assign(dist, static)._log_density(y, theta, None)

        def one(y: Array, static: dict[str, Array]) -> tuple[Array, Any]:
            value, slopes = jax.value_and_grad(density, (0, 1))(as_float(self.theta[0]), static, y)
            return value, sum(jnp.sum(leaf) for leaf in jax.tree.leaves(slopes))

        value, slope = each(one)(*jax.tree.map(lambda *rows: np.array(rows, float), *cases))
        # A missing value is masked afterwards, so its stand-in has to be finite all the way.
        wrong = np.isnan(value) | (np.isfinite(value) & ~np.isfinite(slope))
        wrong[0] |= ~np.isfinite(slope[0])

        def describe(row: int) -> str:
            setting = "".join(f", {name} = {show(value)}" for name, value in cases[row][1].items())
            return f"a gradient is NaN at an edge: the log density's, at y = {show(cases[row][0])}{setting}"

        return describe(int(wrong.argmax())) if wrong.any() else None

    def sampler(self) -> str | None:
        def draws(theta: Array, n: Array | None) -> tuple[Array, Array]:
            keys = jax.random.split(jax.random.key(0), _DRAWS)
            y = as_float(jax.vmap(lambda key: self.dist.sample(key, theta, **with_n(n)))(keys))
            return y, self.dist._support_given(n).check(y)

        y, inside = each(draws)(self.theta[:_CASES], self.n)
        if y.shape[2:] != self.event:
            return f"the sampler disagrees with the support: a draw has the shape {y.shape[2:]}"
        problem = self._first(
            ~inside, lambda _: "the sampler disagrees with the support: it draws outside it"
        )
        if isinstance(self.dist, ExponentialFamily):
            problem = problem or self._sampled_moments(y)
        elif self.event:
            mean, noise = self._average(_rows(self.points.y, 2))
            rows = _rows(y, 2)
            wrong = np.abs(rows.mean(axis=1) - mean) > noise + _ERRORS * rows.std(axis=1) / _DRAWS**0.5
            problem = problem or self._first(wrong, lambda _: "the sampler disagrees with the density's mean")
        if problem or self.event or not self.dist._is_normalized:
            return problem
        seen = (y[:, None] <= self.points.marks[..., None]).mean(axis=-1)
        gap = np.abs(seen - self.points.below).max(axis=1)
        return self._first(
            gap > _ERRORS / 2 / _DRAWS**0.5,
            lambda i: f"the sampler disagrees with the density: their cdfs differ by {gap[i]:.2g}",
        )

    def _sampled_moments(self, y: np.ndarray) -> str | None:
        (mu, sd), h = self.expected, self._statistics(y)
        mean, spread, squares = h.mean(axis=1), h.std(axis=1), (h - mu[:, None]) ** 2
        off_center = np.abs(mean - mu) > _ERRORS * sd / _DRAWS**0.5 + 1e-12 * np.abs(mu)
        # An entry that never varied in the draws may only be rare.
        noise = np.where(np.ptp(h, axis=1) > 0, squares.std(axis=1) + sd**2, np.inf) / _DRAWS**0.5
        return self._first(
            off_center,
            lambda i: f"the sampler disagrees with psi': the mean of h is {show(mean[i])}, not {show(mu[i])}",
        ) or self._first(
            np.abs(squares.mean(axis=1) - sd**2) > _ERRORS * noise,
            lambda i: (
                f"the sampler disagrees with psi'': the sd of h is {show(spread[i])}, not {show(sd[i])}"
            ),
        )

    def _own(self, name: str, at: np.ndarray) -> np.ndarray:
        """The distribution's cdf or quantile, at values [case, k]."""
        method = lookup(type(self.dist), name, self.dist)
        over = jax.vmap(lambda one, theta, n: method(one, theta, **with_n(n)), (0, None, None))
        return each(over)(at, self.theta[:_CASES], self.n)

    def cdf(self) -> str | None:
        below = self.points.below
        gap = np.abs(self._own("cdf", self.points.marks) - below)
        gap = np.where((below > 1e-9) & (below < 1 - 1e-9), gap, 0.0).max(axis=1)
        return self._first(
            ~(gap < _TOLERANCE), lambda i: f"the cdf disagrees with the density by {gap[i]:.2g}"
        )

    def quantile(self) -> str | None:
        # A level just under the cdf at y has a quantile of at most y, and one just over it a greater one.
        below, marks = self.points.below, self.points.marks
        q = np.hstack([below - _TOLERANCE, below + _TOLERANCE])
        usable = (q > 0) & (q < 1)
        found = self._own("quantile", np.where(usable, q, 0.5))
        under, over = np.hsplit(found, 2)
        wrong = usable & ~np.hstack([under <= marks, over > marks])
        at = wrong.argmax(axis=1)
        return self._first(
            wrong,
            lambda i: f"the quantile disagrees with the density, at the level {q[i, at[i]]:.4g}",
        )

    def mean(self) -> str | None:
        if isinstance(self.dist.support, Circle):
            raise NotChecked("the mean of an angle is a direction")
        y = _rows(self.points.y, 2)
        mean, noise = self._average(y)
        if not self.event:
            mean = (self.points.mean / self.points.masses.sum(axis=1))[:, None]
        own = _rows(each(self.dist.mean)(self.theta[:_CASES])) * (1.0 if self.n is None else self.n[:, None])
        size = self._average(np.abs(y))[0]
        wrong = np.isfinite(mean) & ~(np.abs(own - mean) <= _TOLERANCE * size + noise)
        return self._first(
            wrong, lambda i: f"the mean disagrees with the density: it is {show(own[i])}, not {show(mean[i])}"
        )


def _closed_ends(constraint: Any) -> list[float]:
    closed = not constraint.event_ndim and (constraint.discrete or constraint.closed)
    return [float(end) for end in (constraint.low, constraint.high) if np.isfinite(end)] if closed else []

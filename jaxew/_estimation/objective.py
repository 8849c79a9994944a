"""What a search maximises: from coordinates and data to a value, a gradient and an information matrix."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.parameters import Values, assign, replace
from jaxew._estimation.panel import Block
from jaxew._estimation.scoring import Scoring, Totals
from jaxew._models.abilities import has_kinks
from jaxew._models.coordinates import Box
from jaxew._models.parametrisation import Base, Parametrisation
from jaxew._numerics.record import Record


class Evaluation(NamedTuple):
    """A row for each series."""

    totals: Totals
    #: The parameters at the coordinates.
    values: Any
    #: By concentrated parameter, whether it is at its lower bound.
    at_bound: Any


class Curvature(NamedTuple):
    """What standard errors need, for each series."""

    #: The derivative of the gradient in the coordinates, followed by that in the moment parameters.
    hessian: Array
    #: Each step's score, [series, time, coordinate].
    scores: Array


def flatten(values: Values, names: tuple[str, ...]) -> Array:
    """One series' named values as a vector."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(values[name]) for name in names)])


class Objective(Record):
    """The log-likelihood of a block of series. `z` and `base` have a row for each."""

    parametrisation: Parametrisation

    #: The optimisers that suit its information matrix: in full, and enough to compare models.
    optimiser: ClassVar[Scoring]
    rough_optimiser: ClassVar[Scoring]
    #: How many starts besides the best and the static fit are worth a search, or None for any number.
    rivals: ClassVar[int | None] = None
    #: Whether the information is the outer product of the scores, which a sandwich needs too.
    sums_scores: ClassVar[bool] = False

    @abc.abstractmethod
    def prepared(self, block: Block) -> Block:
        """The data as every pass reads them, in NumPy or JAX."""

    @abc.abstractmethod
    def evaluate(self, z: Array, base: Base, data: Block, *, derivatives: bool) -> Evaluation:
        """Without `derivatives`, the gradient and the information are None."""

    @abc.abstractmethod
    def curvature(self, z: Array, base: Base, data: Block, box: Box) -> Curvature: ...

    def posterior(self, z: Array, base: Base, data: Block, *, derivatives: bool) -> Evaluation:
        """`evaluate`, with the log density of any prior added."""
        found = self.evaluate(z, base, data, derivatives=derivatives)
        if (prior := self.parametrisation.prior(base)) is None:
            return found
        (value, gradient, information), pull = found.totals, prior.precision * (prior.mean - z)
        value += (pull * (z - prior.mean)).sum(axis=1) / 2
        if derivatives:
            gradient, information = gradient + pull, information + self.prior_information(z, base)
        return found._replace(totals=Totals(value, gradient, information))

    def prior_information(self, z: Array, base: Base) -> Any:
        prior = self.parametrisation.prior(base)
        return 0.0 if prior is None else prior.precision[..., None] * jnp.eye(z.shape[1])

    def concentrated(self) -> Self:
        """With the fewest parameters to search."""
        return self

    @property
    def first_optimiser(self) -> Scoring:
        """That of the starts and their rivals, which may stop sooner where the model moves."""
        return self.optimiser

    @property
    def model(self) -> Any:
        return self.parametrisation.model

    @property
    def has_kinks(self) -> bool:
        """Whether the slope jumps, so that Newton's method may stall short of a maximum."""
        return has_kinks(self.model)

    def shaped(self, z: dict[str, Any]) -> Self:
        """With the shapes of these coordinates, which have an axis of series first."""
        shapes = tuple(z[name].shape[1:] for name in self.parametrisation.searched)
        return replace(self, parametrisation=replace(self.parametrisation, shapes=shapes))

    def _decoded(self, z: Array, base: Base, row: Block) -> Values:
        values = self.parametrisation.decode(z, base)
        if self.parametrisation.moments and self.parametrisation.frees_distribution:
            model = assign(self.model, values)
            values |= model._moments(row.steps(model))
        return values

    def values(self, z: Array, base: Base, data: Block) -> Values:
        return jax.vmap(self._decoded)(z, base, data.by_series())

    def jacobian(self, names: tuple[str, ...], z: Array, base: Base, data: Block) -> tuple[Array, Values]:
        """That of the named values with respect to `z`, and all the values."""

        def one(z: Array, base: Base, row: Block) -> tuple[Array, Values]:
            values = self._decoded(z, base, row)
            return flatten(values, names), values

        return jax.vmap(jax.jacfwd(one, has_aux=True))(z, base, data.by_series())

"""A prior on R, conditioned on the variances of categorical traits being 1."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.errors import SettingError
from pedigibbs.modelling.components.covariances.fixed import Fixed
from pedigibbs.modelling.components.covariances.wishart import InverseWishart
from pedigibbs.modelling.model.prior import Conditional, MatrixPrior, Stated
from pedigibbs.modelling.model.prior_table import PriorTable
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.draws import select
from pedigibbs.numerics.metropolis import accepts
from pedigibbs.numerics.trees import Array, pytree, static

_WALKS_A_PAIR = 3
_TYPICAL_STEP = 2.0
"""In standard errors of a correlation's Fisher z. Steps of many sizes around it need no tuning."""


def with_unit_variances(stated: Stated, table: PriorTable, units: list[int]) -> Stated:
    """A prior conditioned on the variances in some of its rows being 1."""
    prior = stated.prior
    name = table.names[table.rows[units[0]]]
    ceiling = prior.ceiling(np.ones(()))
    allowed = ceiling is None or ceiling[units].min() > 1
    if isinstance(prior, Fixed):
        allowed = (np.diag(prior.value)[units] == 1).all()
    elif table.size > 1:
        allowed = allowed and isinstance(prior, MatrixPrior)
    if not allowed:
        raise SettingError(
            table.key,
            f"var({name}) is 1, as for any binary or ordinal trait. The prior must allow that.",
        )
    if isinstance(prior, Fixed):
        return stated
    if table.size == 1:
        return Stated(Fixed(np.ones((1, 1))), np.ones((1, 1)))
    assert isinstance(prior, MatrixPrior)
    return Stated(UnitVariances(prior, tuple(units)))


@pytree
class UnitVariances(MatrixPrior):
    """`inner` on the matrices whose diagonal is 1 in the rows `units`.

    Those rows hold a correlation matrix C. The others regress on them with the slopes B, and leave
    the covariance Γ. Under an inverse Wishart, B and Γ are independent of C (Korsgaard et al.
    1999).
    """

    title: ClassVar[str] = "residual variances held at 1"
    inner: MatrixPrior
    units: tuple[int, ...] = static()

    @classmethod
    def from_table(cls, table: PriorTable) -> Stated:
        raise TypeError("No table names this prior. `with_unit_variances` makes it of another.")

    def held_at_one(self) -> tuple[int, ...]:
        return self.units

    def resolved_keys(self, units: np.ndarray) -> dict[str, Any]:
        return self.inner.resolved_keys(units)

    def log_density(self, roots: Roots, residual: Array) -> Array:
        return self.inner.log_density(roots, residual)

    def ceiling(self, residual: Array) -> Array | None:
        return self.inner.ceiling(residual)

    def impropriety(self, degrees: int, vanishes: bool) -> str | None:
        return self.inner.impropriety(degrees, vanishes)

    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> None:
        """The conditioned prior has no simple draw."""

    def _correlations(self, matrix: Array) -> Array:
        return matrix[np.ix_(self.units, self.units)]

    def _with_correlations(self, matrix: Array, correlations: Array) -> Array:
        """Give the unit rows other `correlations`, and keep the other rows' regression on them."""
        spread = np.eye(len(matrix), dtype=matrix.dtype)[:, self.units]
        is_unit = np.isin(np.arange(len(matrix)), self.units)[:, None]
        before = self._correlations(matrix)
        slopes = jnp.where(is_unit, spread, matrix @ spread @ Roots.of(before).precision)
        moved = matrix + slopes @ (correlations - before) @ slopes.T
        return jnp.where(is_unit & is_unit.T, spread @ correlations @ spread.T, moved)

    def draw(self, key: Array, current: Array, given: Conditional) -> Array:
        prior_key, regression_key, accept_key, keep_key, walk_key = jax.random.split(key, 5)
        current = jnp.asarray(current)
        size = len(current)
        conjugate = self.inner.as_wishart(prior_key, current)
        guide = conjugate or InverseWishart.plain(size + 1.0, jnp.eye(size, dtype=current.dtype))
        assert isinstance(guide, InverseWishart)
        posterior = guide.given(given.scatter, given.count)

        def correction(matrix: Array) -> Array:
            """The log ratio of the prior to the guide."""
            if conjugate:
                return jnp.zeros((), matrix.dtype)
            roots = Roots.of(matrix)
            return self.inner.log_density(roots, given.residual) - guide.log_density(roots)

        def log_density(matrix: Array) -> Array:
            """The log density of C given B and Γ."""
            of_correlations = Roots.of(self._correlations(matrix)).log_diagonal.sum()
            log_jacobian = 2 * (size - len(self.units)) * of_correlations
            return posterior.log_density(Roots.of(matrix)) + correction(matrix) + log_jacobian

        if len(self.units) < size:
            drawn = posterior.sample(regression_key)
            proposed = self._with_correlations(drawn, self._correlations(current))
            if not conjugate:
                accepted = accepts(accept_key, correction(proposed) - correction(current))
                proposed = jnp.where(accepted, proposed, current)
            current = given.keep(keep_key, proposed, current)
        if len(self.units) == 1:
            return current
        return self._walk(walk_key, current, log_density, posterior.df[0], given)

    def _walk(
        self,
        key: Array,
        current: Array,
        log_density: Callable[..., Array],
        df: Array,
        given: Conditional,
    ) -> Array:
        """Metropolis steps on each correlation's Fisher z."""
        rows, columns = np.tril_indices(len(self.units), -1)
        lower = np.zeros((len(rows), len(self.units), len(self.units)), bool)
        lower[np.arange(len(rows)), rows, columns] = True
        masks = jnp.asarray(lower | lower.mT)

        def walk(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            step_key, accept_key, keep_key = jax.random.split(jax.random.fold_in(key, turn), 3)
            matrix, before = carry
            mask = masks[turn % len(masks)]
            correlations = self._correlations(matrix)
            size, direction = jax.random.normal(step_key, (2,), matrix.dtype)
            old = (correlations * mask).sum() / 2
            new = jnp.tanh(
                jnp.arctanh(old) + _TYPICAL_STEP * direction * jnp.exp(size / 2) / df**0.5
            )
            proposed = self._with_correlations(matrix, jnp.where(mask, new, correlations))
            proposed = given.keep(keep_key, proposed, matrix)
            after = log_density(proposed)
            log_ratio = after - before + jnp.log1p(-(new**2)) - jnp.log1p(-(old**2))
            return select(accepts(accept_key, log_ratio), (proposed, after), carry)

        turns = _WALKS_A_PAIR * len(masks)
        return jax.lax.fori_loop(0, turns, walk, (current, log_density(current)))[0]

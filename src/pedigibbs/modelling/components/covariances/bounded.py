"""Priors with an upper bound on a variance, or on its ratio γ to the residual variance.

Their conditionals are drawn by adaptive rejection on the log scale. That takes a few proposals
however hard the data press against the bound, where redrawing until it holds could take for ever.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import betaln, gammaln

from pedigibbs.modelling.components.covariances.wishart import (
    SMALLEST_CHI_SQUARE,
    Flat,
    InverseWishart,
)
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.prior import Conditional, MatrixPrior, Stated
from pedigibbs.modelling.model.prior_table import PriorTable
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.metropolis import accepts
from pedigibbs.numerics.rejection import adaptive_rejection
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.registry import Keys


def bounded_variance(
    key: Array, shape: Array, rate: Array, bound: Array, taper: Array = 0.0
) -> Array:
    """Draw v on (0, bound), with density ∝ v^(−shape − 1) exp(−rate / v) (1 − v / bound)^taper.

    The density of δ = ln(v / bound) is log-concave for taper ≥ 0 (Theobald et al. 1997, Appendix).
    """
    rate = rate / bound
    discriminant = jnp.abs((shape - rate) ** 2 + 4 * taper * rate)
    mode = jnp.minimum(2 * rate / (shape + rate + jnp.sqrt(discriminant)), 1)
    centre = jnp.log(mode)

    def log_density(offset: Array) -> Array:
        room = jnp.where(taper > 0, -jnp.expm1(centre + offset), 1)
        return -shape * offset - rate / mode * jnp.expm1(-offset) + taper * jnp.log(room)

    # A mode on the bound has a slope, which narrows the density as a curvature would.
    at_bound = jnp.where(taper > 0, taper * mode / (1 - mode) ** 2, (rate / mode - shape) ** 2)
    width = jnp.minimum((rate / mode + at_bound) ** -0.5, 1)
    start = jnp.stack([-3 * width, -width, jnp.minimum(width, -centre / 2) - width / 100])
    return bound * jnp.exp(centre + adaptive_rejection(key, log_density, start, upper=-centre))


def _inside(variances: Array, bounds: Array, log_density: Array) -> Array:
    xp = variances.__array_namespace__()
    inside = xp.less_equal(*xp.broadcast_arrays(variances, bounds)).all(-1)
    return xp.where(inside, log_density, -np.inf)


@pytree
class Uniform(MatrixPrior):
    """Flat on the covariances whose variances are at most `upper` (Sorensen et al. 1994)."""

    title: ClassVar[str] = "a uniform prior"
    keys: ClassVar[Keys] = Keys(optional=("upper",))
    upper: Array

    @classmethod
    def from_table(cls, table: PriorTable) -> Stated:
        if not table.settings.upper:
            return Stated(Flat.of(table.size))
        return Stated(cls(table.each(table.settings.upper, "upper") / table.units**2))

    def ceiling(self, residual: Array) -> Array:
        return self.upper

    def log_density(self, roots: Roots, residual: Array = None) -> Array:
        return _inside(roots.variances, self.upper, 0 * roots.variances[..., 0])

    def log_constant(self) -> float:
        power = (len(self.upper) + 1) / 2
        rows = np.arange(len(self.upper))
        of_correlations = rows / 2 * np.log(np.pi) + gammaln(power - rows / 2) - gammaln(power)
        return float(-(power * np.log(self.upper) - np.log(power) + of_correlations).sum())

    def draw(self, key: Array, current: Array, given: Conditional) -> Array:
        size = len(self.upper)
        draw_key, keep_key, rows_key = jax.random.split(key, 3)
        if size == 1:
            drawn = bounded_variance(
                draw_key, given.count / 2 - 1, given.scatter[0, 0] / 2, self.upper[0]
            )
            return given.keep(keep_key, drawn[None, None], current)

        # The unbounded conditional is an independence proposal. It is proper with over 2k vectors.
        df = jnp.maximum(given.count - size - 1, size)
        unbounded = InverseWishart.plain(df, given.scatter).sample(draw_key)
        allowed = (jnp.diag(unbounded) <= self.upper).all() & (given.count > 2 * size)
        current = given.keep(keep_key, jnp.where(allowed, unbounded, current), current)

        def draw_row(row: Array, current: Array) -> Array:
            return self._draw_row(jax.random.fold_in(rows_key, row), row, current, given)

        return jax.lax.fori_loop(0, size, draw_row, current)

    def _draw_row(self, key: Array, row: Array, current: Array, given: Conditional) -> Array:
        """Update one effect's regression on the others, and then the variance that it leaves."""
        slope_key, variance_key, *keep_keys = jax.random.split(key, 4)
        scatter = jnp.roll(given.scatter, -row, (0, 1))
        others = jnp.roll(current, -row, (0, 1))[1:, 1:]

        def parts(matrix: Array) -> tuple[Array, Array]:
            first = jnp.roll(matrix[row], -row)
            slopes = Roots.of(others).precision @ first[1:]
            return slopes, first[0] - slopes @ first[1:]

        def whole(slopes: Array, left: Array) -> Array:
            across = others @ slopes
            first = jnp.append(left + slopes @ across, across)
            rolled = jnp.vstack([first, jnp.column_stack([across, others])])
            return jnp.roll(rolled, row, (0, 1))

        _, left = parts(current)
        inverse = Roots.of(scatter[1:, 1:]).inverse
        noise = jnp.sqrt(left) * jax.random.normal(slope_key, (len(others),), current.dtype)
        proposed = whole(inverse.T @ (inverse @ scatter[1:, 0] + noise), left)
        proposed = jnp.where(proposed[row, row] <= self.upper[row], proposed, current)
        current = given.keep(keep_keys[0], proposed, current)

        slopes, _ = parts(current)
        contrast = jnp.append(jnp.ones(1, slopes.dtype), -slopes)
        room = self.upper[row] - slopes @ others @ slopes
        left = bounded_variance(
            variance_key, given.count / 2 - 1, contrast @ scatter @ contrast / 2, room
        )
        return given.keep(keep_keys[1], whole(slopes, left), current)

    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray:
        count, size = len(residual), len(self.upper)
        # Rows of k + 1 normal draws, scaled to length one, have uniformly distributed correlations.
        rows = rng.normal(size=(count, size, size + 1))
        variances = self.upper * rng.random((count, size)) ** (2 / (size + 1))
        rows *= np.sqrt(variances / (rows**2).sum(-1))[..., None]
        return rows @ rows.mT


class RatioPrior(MatrixPrior):
    """A prior on one variance that keeps γ below `max_ratio`."""

    title: ClassVar[str] = "`max_ratio`"
    conflicts: ClassVar[tuple[Feature, ...]] = (
        Feature.BEING_THE_RESIDUAL,
        Feature.RESIDUAL_CLASSES,
        Feature.RESIDUAL_COVARIANCE,
    )
    single: ClassVar[bool] = True
    is_ratio: ClassVar[bool] = True
    max_ratio: Array

    def ceiling(self, residual: Array) -> Array:
        return (self.max_ratio * residual)[..., None]


@pytree
class ScaledInverseChiSquare(RatioPrior):
    """`scale` / χ²(df), truncated jointly with the residual's prior (Theobald et al. 1997, eq. 2).

    Without `max_ratio`, its table gives an inverse Wishart.
    """

    keys: ClassVar[Keys] = Keys(required=("df", "value"), optional=("max_ratio",))
    df: Array
    scale: Array
    max_ratio: Array

    @classmethod
    def from_table(cls, table: PriorTable) -> Stated:
        df, value = table.one_number("df"), table.matrix("value")
        if not table.settings.max_ratio:
            return Stated(InverseWishart.plain(df, df * value), value)
        return Stated(cls(df, df * value[0, 0], table.ratio(table.settings.max_ratio)), value)

    def pseudo_data(self) -> tuple[Array, Array]:
        return self.scale, self.df

    def log_density(self, roots: Roots, residual: Array) -> Array:
        density = (
            -(self.df + 2) * roots.log_diagonal[..., 0] - self.scale / 2 / roots.variances[..., 0]
        )
        return _inside(roots.variances, self.ceiling(residual), density)

    def log_constant(self) -> float:
        """The constant without the bound. The caller divides by the mass left by `joint_bound`."""
        return float(self.df / 2 * np.log(self.scale / 2) - gammaln(self.df / 2))

    def draw(self, key: Array, current: Array, given: Conditional) -> Array:
        draw_key, keep_key = jax.random.split(key)
        shape = (self.df + given.count) / 2
        rate = (self.scale + given.scatter[0, 0]) / 2
        drawn = bounded_variance(draw_key, shape, rate, self.max_ratio * given.residual)
        return given.keep(keep_key, drawn[None, None], current)

    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray:
        chi_square = np.maximum(rng.chisquare(self.df, len(residual)), SMALLEST_CHI_SQUARE)
        return (self.scale / chi_square)[:, None, None]

    def joint_bound(self, drawn: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return ~(drawn[:, 0, 0] > self.max_ratio * residual)


@pytree
class BetaRatio(RatioPrior):
    """γ / max_ratio ~ Beta(a, b), whatever the residual variance (Theobald et al. 1997, eq. 8)."""

    keys: ClassVar[Keys] = Keys(required=("a", "b", "max_ratio"))
    a: Array
    b: Array
    max_ratio: Array

    @classmethod
    def from_table(cls, table: PriorTable) -> Stated:
        settings = table.settings
        return Stated(
            cls(np.float64(settings.a), np.float64(settings.b), table.ratio(settings.max_ratio))
        )

    def mean_given(self, residual: np.ndarray) -> np.ndarray:
        return self.a / (self.a + self.b) * self.ceiling(residual)[None]

    def log_density(self, roots: Roots, residual: Array) -> Array:
        xp = roots.lower.__array_namespace__()
        bound = self.ceiling(residual)
        share = (roots.variances / bound)[..., 0]
        room = xp.where(share < 1, 1 - share, 1)
        density = (self.a - 1) * xp.log(share) + (self.b - 1) * xp.log(room) - xp.log(bound[..., 0])
        return _inside(roots.variances, bound, density)

    def log_constant(self) -> float:
        return float(-betaln(self.a, self.b))

    def draw(self, key: Array, current: Array, given: Conditional) -> Array:
        draw_key, accept_key, keep_key = jax.random.split(key, 3)
        bound = self.max_ratio * given.residual
        taper = jnp.maximum(self.b - 1, 0)
        shape = given.count / 2 - self.a
        proposed = bounded_variance(draw_key, shape, given.scatter[0, 0] / 2, bound, taper)
        # For b < 1 the density is not log-concave. A Metropolis step corrects the draw for b = 1.
        log_ratio = (self.b - 1) * jnp.log((bound - proposed) / (bound - current[0, 0]))
        accepted = (self.b >= 1) | accepts(accept_key, log_ratio)
        return given.keep(keep_key, jnp.where(accepted, proposed, current), current)

    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray:
        return (self.max_ratio * residual * rng.beta(self.a, self.b, len(residual)))[:, None, None]

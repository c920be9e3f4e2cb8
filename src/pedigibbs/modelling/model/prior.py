"""What a prior of a covariance matrix Σ offers.

A `MatrixPrior` has a density over all matrices. A `Structure` builds Σ from a few parameters.
Wherever a method takes `residual`, that is the residual variance of the block's trait, which a
prior on a ratio refers to.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logit

from pedigibbs.machine.compiling import host_device
from pedigibbs.modelling.model.component import Component
from pedigibbs.modelling.model.prior_table import PriorTable
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.dense import invert_root
from pedigibbs.numerics.draws import Choose, alone
from pedigibbs.numerics.sparse import take_among_few
from pedigibbs.numerics.trees import Array


def _always(key: Array, proposed: Array, current: Array) -> Array:
    return proposed


class Conditional(NamedTuple):
    """What a draw of Σ is conditional on: `count` vectors from N(0, Σ), whose scatter is given.

    Attributes:
        keep: `keep(key, proposed, current)` gives the value to go on with. Each reversible part of
            a draw ends with it, which lets the rest of the model weigh in by a Metropolis step.
        relaxed: Whether the draw may land across the conditional's centre from the present value.
    """

    scatter: Array
    count: Array
    residual: Array
    choose: Choose = alone
    keep: Callable[[Array, Array, Array], Array] = _always
    relaxed: bool = False


class Stated(NamedTuple):
    """A prior, with any central value that its table names. Both are in the model's units."""

    prior: "Prior"
    centre: np.ndarray | None = None


class Prior(Component):
    """What all kernels need of a prior: coordinates without bounds, in which it has a density.

    Attributes:
        free: False if Σ is held at one value.
        single: Whether it is a prior for one variance only.
        is_ratio: Whether it bounds a variance by the residual's. It then has `pseudo_data`.
    """

    free: ClassVar[bool] = True
    single: ClassVar[bool] = False
    is_ratio: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def from_table(cls, table: PriorTable) -> Stated:
        """Build the prior from its table in the config."""

    @abstractmethod
    def dimension(self, size: int) -> int:
        """The number of coordinates of a matrix with `size` rows."""

    @abstractmethod
    def at(self, position: Array, size: int, residual: Array) -> tuple[Array, Array]:
        """Σ at a position, and the log prior density there, Jacobian included, in JAX."""

    @abstractmethod
    def position_of(self, covariance: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """A position whose Σ is a given matrix, or near it, on the host."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray | None:
        """A draw of Σ for each residual variance, on the host. None if there is no simple draw."""

    def log_constant(self) -> float | None:
        """The log of the density's normalising constant. None if it is improper, or unknown."""
        return None

    def ceiling(self, residual: Array) -> Array | None:
        """Upper bounds on the variances, if there are any."""
        return None

    def pseudo_data(self) -> tuple[Array, Array]:
        """What a prior on a ratio adds to the effects' scatter and count, with the ratio held."""
        return 0.0, 0.0

    def joint_bound(self, drawn: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Which results of `simulate` to keep, where a bound cuts the residual's prior too."""
        return np.ones(len(residual), bool)

    def log_variances(self, size: int) -> np.ndarray:
        """A mask of the coordinates that are the logarithms of variances."""
        return np.zeros(self.dimension(size), bool)

    def mean_given(self, residual: np.ndarray) -> np.ndarray | None:
        """For a prior on a ratio that names no central value, the mean of Σ."""
        return None

    def impropriety(self, degrees: int, vanishes: bool) -> str | None:
        """None for a proper prior. Else why the posterior is improper too, or "" if it may not be.

        The data have `degrees` of freedom for Σ, and their likelihood `vanishes` as Σ does, or not.
        """
        return None

    def wishart_parameters(self) -> tuple[float, np.ndarray] | None:
        """The degrees of freedom and the scale, if the prior is an ordinary inverse Wishart."""
        return None

    def held_at_one(self) -> tuple[int, ...]:
        """The rows whose variance is 1, as that of a liability's residual is."""
        return ()

    def resolved_keys(self, units: np.ndarray) -> dict[str, Any]:
        """The values that keys of its table came to by default, in the user's units."""
        return {}


class Structure(Prior):
    """Σ is a function of some parameters. A chain holds their position, which Metropolis moves."""

    def traced(self, unknowns: Array) -> dict[str, Array]:
        return {"position": unknowns}

    def tangents(self, size: int) -> np.ndarray:
        """The derivatives of Σ by its coordinates at a random point, (size, size, coordinates)."""
        position = np.random.default_rng(0).uniform(0.5, 1.5, self.dimension(size))
        with jax.enable_x64(True), jax.default_device(host_device()):
            derivatives = jax.jacfwd(lambda point: self.at(point, size, np.ones(()))[0])
            return np.asarray(jax.jit(derivatives)(position))


class MatrixPrior(Prior):
    """A density over the distinct entries of Σ, with a conditional draw.

    Its coordinates are the log variances, or their logits under a bound. Then come the
    correlations: row i of their root is (sinh x, 1) scaled to length one. For two effects, that
    is Fisher's z.
    """

    @abstractmethod
    def log_density(self, roots: Roots, residual: Array) -> Array:
        """log p(Σ), less `log_constant`. It takes NumPy stacks as well as JAX arrays."""

    @abstractmethod
    def draw(self, key: Array, current: Array, given: Conditional) -> Array:
        """An update that leaves p(Σ) |Σ|^(−count / 2) exp(−tr(Σ⁻¹ scatter) / 2) invariant."""

    def as_wishart(self, key: Array, current: Array) -> "MatrixPrior | None":
        """The prior as an inverse Wishart, given a draw of any auxiliaries. None if it is not."""
        return None

    def conditional_means(
        self, current: np.ndarray, scatter: np.ndarray, count: int
    ) -> np.ndarray | None:
        """For stacks of joint draws of Σ and its scatter, values whose average is the mean of Σ.

        Each is the mean of the conditional in `draw`. None if that has no closed form, or no mean.
        """
        return None

    def dimension(self, size: int) -> int:
        return size * (size + 1) // 2

    def log_variances(self, size: int) -> np.ndarray:
        unbounded = self.ceiling(np.ones(())) is None
        return unbounded & (np.arange(self.dimension(size)) < size)

    def at(self, position: Array, size: int, residual: Array) -> tuple[Array, Array]:
        log_variances = position[:size]
        log_jacobian: Array = 0.0
        if (ceiling := self.ceiling(residual)) is not None:
            log_jacobian += jax.nn.log_sigmoid(-log_variances).sum()
            log_variances = jnp.log(ceiling) + jax.nn.log_sigmoid(log_variances)
        log_jacobian += (size + 1) / 2 * log_variances.sum()
        lower = jnp.exp(log_variances / 2)[:, None]
        if size > 1:
            angles = position[size:]
            entry = np.zeros((size, size), np.int32)
            entry[np.tril_indices(size, -1)] = np.arange(len(angles))
            rows = jnp.tril(take_among_few(jnp.sinh(angles), entry), -1)
            rows += jnp.eye(size, dtype=position.dtype)
            squares = (rows**2).sum(axis=1)
            lower = lower * rows / jnp.sqrt(squares)[:, None]
            log_jacobian += jnp.log(jnp.cosh(angles)).sum()
            log_jacobian -= (size + 1) / 2 * jnp.log(squares).sum()
        roots = Roots(lower, invert_root(lower))
        return roots.covariance, log_jacobian + self.log_density(roots, residual)

    def position_of(self, covariance: np.ndarray, residual: np.ndarray) -> np.ndarray:
        variances = np.diag(covariance)
        ceiling = self.ceiling(residual)
        scales = np.log(variances) if ceiling is None else logit(variances / ceiling)
        lower = np.linalg.cholesky(covariance)
        rows = lower / np.diag(lower)[:, None]
        return np.append(scales, np.arcsinh(rows[np.tril_indices(len(lower), -1)]))

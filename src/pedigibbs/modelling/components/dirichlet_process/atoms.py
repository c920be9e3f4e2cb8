"""The joint draw of every atom and the intercept (van der Merwe and Pretorius 2003, eq. 10).

With x those unknowns, B what they add to each level's effect, and C the records' curvature, x has
the precision Q = B′CB + diag(prior). Unless T is held whole, Q is never formed. Auxiliary noise
z ~ N(κQx, κQ) shifts the mean of x, conjugate gradients find that mean nearly, and x is mirrored
about it. A Metropolis step allows for the error that is left (Gilavert et al. 2015).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

from pedigibbs.modelling.components.dirichlet_process.descent import Descent, Quadratic
from pedigibbs.modelling.components.dirichlet_process.partition import (
    Partition,
    Process,
    first_members,
)
from pedigibbs.numerics.dense import cholesky, solve_root
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.metropolis import accepts
from pedigibbs.numerics.sparse import repeatable_sum_by, rows_at, sum_by
from pedigibbs.numerics.trees import Array

_TOLERANCE = 0.03
_MOST_ITERATIONS = 300


class Atoms(NamedTuple):
    """The joint conditional of the atoms, with a place for each level, and then the intercept.

    Attributes:
        used: False for the levels that name no cluster.
        relaxation: Adler's α.
    """

    descent: Descent
    labels: Array
    records: Quadratic
    current: Array
    prior: Array
    used: Array
    relaxation: Array

    @staticmethod
    def of(
        descent: Descent,
        partition: Partition,
        process: Process,
        records: Quadratic,
        intercept: tuple[Array, Array],
        relaxation: Array,
    ) -> "Atoms":
        """Set up the conditional. `intercept` holds its value and the precision of its prior."""
        value, precision = intercept
        used = jnp.append(first_members(partition.labels, process.live), True)
        prior = jnp.append(jnp.full(len(partition.labels), 1 / process.variance), precision)
        current = jnp.append(partition.values, value) * used
        return Atoms(descent, partition.labels, records, current, prior, used, relaxation)

    def draw(self, key: Array, wide: bool) -> tuple[Array, Array]:
        """Draw the change in each level's whitened effect, and the change in the intercept."""
        step = self._by_iteration(key, wide) if self.descent.matrix is None else self._by_root(key)
        return rows_at(step, self.labels), step[-1]

    def _by_root(self, key: Array) -> Array:
        dtype = self.current.dtype
        membership = (self.labels[:, None] == jnp.arange(len(self.labels))[None]).astype(dtype)
        design = jnp.pad(self.descent.matrix @ membership, ((0, 0), (0, 1)), constant_values=1)
        precision = design.T @ (self.records.curvature[:, None] * design) + jnp.diag(self.prior)
        root = cholesky(precision)
        whitened = solve_root(root, self.records.gradient @ design - self.prior * self.current)
        alpha = self.relaxation
        drawn = (1 - alpha) * whitened + jnp.sqrt(1 - alpha**2) * noise(key, whitened.shape, dtype)
        return solve_root(root, drawn, transposed=True)

    def _by_iteration(self, key: Array, wide: bool) -> Array:
        noise_key, accept_key = jax.random.split(key)
        size = len(self.labels)
        gradient, curvature = self.records
        kappa = (1 + self.relaxation) / (1 - self.relaxation)

        def spread(unknowns: Array) -> Array:
            """What the atoms and the intercept add to each level's effect."""
            return self.descent.down(rows_at(unknowns, self.labels)) + unknowns[-1]

        def gathered(values: Array, power: int = 1) -> Array:
            """The transpose of `spread`, times a value for each level."""
            passed = self.descent.up(values, power)
            sums = (repeatable_sum_by if wide else sum_by)(self.labels, passed, size)
            return jnp.append(sums, values.sum())

        def times(unknowns: Array) -> Array:
            return self.prior * unknowns + gathered(curvature * spread(unknowns))

        normal = noise(noise_key, (2, size + 1), self.current.dtype)
        from_records = gradient + jnp.sqrt(kappa * curvature) * normal[0, 1:]
        from_prior = jnp.sqrt(kappa * self.prior) * normal[1] - self.prior * self.current
        right = (gathered(from_records) + from_prior) * self.used / (1 + kappa)
        diagonal = self.prior + gathered(curvature, 2)
        to_mean, _ = cg(
            times,
            right,
            tol=0,
            atol=_TOLERANCE * jnp.sqrt(self.prior[0]),
            maxiter=_MOST_ITERATIONS,
            M=lambda left: left / diagonal,
        )
        step = 2 * to_mean
        log_ratio = (1 + kappa) * step @ (right - times(to_mean))
        return jnp.where(accepts(accept_key, log_ratio), step, 0)

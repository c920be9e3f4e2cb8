"""The normal priors that `[priors.effects]` puts on some of a trait's fixed effects.

The user's effect i is a row rᵢ times the model's effects β, since only the model's covariates are
centred and orthogonal. With the prior N(mᵢ, sᵢ²), and Wᵢ = rᵢ / sᵢ and cᵢ = mᵢ / sᵢ,

    −2 log p(β) = |Wβ − c|² + constant.

W is upper triangular, and is diagonal outside the covariates' columns.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pedigibbs.numerics.sparse import Places, take
from pedigibbs.numerics.trees import Array, pytree


@pytree
class StatedPrior:
    """W and c, with a row for each column of X. That of an effect without a prior is zero.

    Attributes:
        above: The entries of W above its diagonal, (columns, covariates).
        covariates: The column of X of each covariate. `places` undoes that.
        log_constant: The log of the factor that makes the density integrate to 1, in the user's
            units.
    """

    diagonal: Array
    above: Array
    centres: Array
    covariates: Array
    places: Places
    log_constant: Array

    @staticmethod
    def of(
        rows: sp.csr_array, means: np.ndarray, deviations: np.ndarray, covariates: np.ndarray
    ) -> "StatedPrior":
        """The prior N(`means`, `deviations`²) on `rows` times β. An infinite deviation is none."""
        whitener = sp.csr_array(sp.diags_array(1 / deviations) @ rows)
        above = sp.csr_array(sp.triu(whitener, 1))[:, covariates].toarray()
        stated = deviations[np.isfinite(deviations)]
        return StatedPrior(
            diagonal=whitener.diagonal(),
            above=above,
            centres=means / deviations,
            covariates=covariates,
            places=Places.undoing(covariates, len(means)),
            log_constant=-np.log(np.sqrt(2 * np.pi) * stated).sum(),
        )

    @property
    def is_stated(self) -> Array:
        """A mask of the effects that have such a prior."""
        return self.diagonal != 0

    def whitened(self, effects: Array) -> Array:
        """Wβ for each row of effects, in a kernel."""
        whitened = effects * as_rows(self.diagonal, effects)
        if len(self.covariates):
            whitened += take(effects, self.covariates) @ self.above.T
        return whitened

    def unwhitened(self, values: Array) -> Array:
        """W′v for each row of values, in a kernel."""
        product = values * as_rows(self.diagonal, values)
        if len(self.covariates):
            of_covariates = self.places.read((values @ self.above).T).T
            product += of_covariates * as_rows(self.places.live, values)
        return product

    def whitener(self, free: np.ndarray) -> sp.csr_array:
        """W on the host, with zeros for the effects that are not `free`."""
        placing = sp.eye_array(len(free), format="csr")[self.covariates]
        whole = sp.diags_array(self.diagonal) + sp.csr_array(self.above) @ placing
        return sp.csr_array(whole @ sp.diags_array(1.0 * free))

    def simulate(self, free: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Effects from the prior, less its mean, on the host. Those without one are 0."""
        drawn = np.flatnonzero(self.is_stated & free)
        effects = np.zeros(len(free))
        if len(drawn):
            among_drawn = sp.csc_matrix(self.whitener(free)[drawn][:, drawn])
            effects[drawn] = spsolve(among_drawn, rng.normal(size=len(drawn)))
        return effects


def as_rows(vector: Array, like: Array) -> Array:
    """A vector, with as many axes in front as make it a row of another array."""
    return vector.reshape((1,) * (like.ndim - 1) + (-1,))

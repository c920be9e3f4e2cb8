"""Making up for the components that a lower rank leaves out. See `principal_components.py`.

Without that, their variance would count as residual, or inflate the variance of those that are
kept. So the markers' relationships JTT′J′ are replaced by

    M diag(s²) M′ + diag(d),

with a *stretch* s for each component, and a *remainder* d for each genotyped animal. These are
chosen so that two things stay as they were: the variance of each genotyped animal, and that of the
records along each component. If all remainders are equal, that is probabilistic principal component
analysis (Tipping and Bishop 1999).
"""

import numpy as np

from pedigibbs.modelling.relationships.principal_components import PrincipalComponents

_ITERATIONS = 10
_LEAST_SQUARED_STRETCH = 0.01
_LEAST_REMAINDER = 1e-8


def make_up(
    found: PrincipalComponents, genotyped: np.ndarray, counts: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The stretches s and the remainders d. With λ the diagonal of M′NM, they solve, in turn,

        Σⱼ sⱼ² Mᵢⱼ² + dᵢ = (TT′)ᵢᵢ        sⱼ² λⱼ + Σᵢ Nᵢ² Mᵢⱼ² dᵢ / λⱼ = λⱼ + missedⱼ.

    `counts` is N for all animals, and `variances` is the diagonal of TT′.
    """
    squares = found.scores.take(genotyped, axis=1)
    squares **= 2
    spectrum = np.where(found.spectrum > 0, found.spectrum, np.inf)

    def remainders_at(squared_stretches: np.ndarray) -> np.ndarray:
        kept = squared_stretches.astype(squares.dtype) @ squares
        return (variances - kept).clip(_LEAST_REMAINDER)

    squared_stretches = 1 + found.missed / spectrum
    for _ in range(_ITERATIONS):
        weighted = counts[genotyped] ** 2 * remainders_at(squared_stretches)
        of_remainders = squares @ weighted.astype(squares.dtype) / spectrum
        squared_stretches = 1 + (found.missed - of_remainders) / spectrum
        squared_stretches = squared_stretches.clip(_LEAST_SQUARED_STRETCH)
    return np.sqrt(squared_stretches), remainders_at(squared_stretches)

"""Warnings of a matrix that is valid, but is probably not the relationships that its user meant."""

import numpy as np

from pedigibbs.modelling.components.relationships import Dense, SparseInverse

_USUAL_DIAGONAL = (0.7, 2.5)
"""A diagonal of 1 + F lies from 1 to 2. Markers scatter it a little, and a kinship has half."""
_SAMPLED_LEVELS = 32
"""Each diagonal entry of a sparse inverse's matrix costs a solve. This many give their mean."""
_ROUNDING = 1e-3
_CLOSE_KIN = 0.4
"""As a share of the diagonal. Any two animals are this alike in state, though hardly by descent."""
_MANY_LEVELS = 10
"""Fewer animals than this may well be one family."""


def check_dense(key: str, matrix: np.ndarray, factored: Dense) -> list[str]:
    """Warnings of a matrix, whose levels come first in its `factored` form."""
    whitener = factored.whitener[: len(matrix), : len(matrix)]
    of_inverse = np.einsum("ij,ij->j", whitener, whitener)
    found = _check_diagonal(key, matrix.diagonal(), of_inverse)
    is_genetic = key == "relationships.genetic" and len(matrix) >= _MANY_LEVELS
    if is_genetic and matrix.min() > _CLOSE_KIN * matrix.diagonal().mean():
        found.append(
            f"{key}: no two animals are related by less than {matrix.min():.2g}, as in a matrix of "
            "identity by state. The variance is then far above that among these animals. Unless "
            "they are one family, give relationships such as those of plink --make-rel."
        )
    return found


def check_sparse(key: str, factored: SparseInverse, size: int) -> list[str]:
    """Warnings of a sparse inverse, whose first `size` levels are the user's."""
    sampled = np.unique(np.linspace(0, size - 1, _SAMPLED_LEVELS).astype(int))
    units = np.zeros((factored.size, len(sampled)))
    units[sampled, np.arange(len(sampled))] = 1
    diagonal = factored.times(units)[sampled, np.arange(len(sampled))]
    return _check_diagonal(key, diagonal, factored.inverse().diagonal()[:size])


def _check_diagonal(key: str, diagonal: np.ndarray, of_inverse: np.ndarray) -> list[str]:
    is_too_large = not _is_of_a_pedigree(diagonal) and diagonal.max() > 2 - _ROUNDING
    if _is_of_a_pedigree(of_inverse) and is_too_large:
        return [
            f"{key}: read as it is, this is the inverse of a pedigree's relationships. "
            f"See whether {key}.inverse should be the other way."
        ]
    lowest, highest = _USUAL_DIAGONAL
    if lowest < diagonal.mean() < highest:
        return []
    return [
        f"{key}: the diagonal averages {diagonal.mean():.3g}, where a relationship's is about 1. "
        "The term's variance, its share and its default prior all refer to a level with a diagonal "
        f"of 1, so rescale the matrix: double a kinship. See also whether {key}.inverse is right."
    ]


def _is_of_a_pedigree(diagonal: np.ndarray) -> bool:
    """Whether a diagonal is 1 + F, with F of 0 in some animals and under 1 in all."""
    return bool(abs(diagonal.min() - 1) < _ROUNDING and diagonal.max() < 2 - _ROUNDING)

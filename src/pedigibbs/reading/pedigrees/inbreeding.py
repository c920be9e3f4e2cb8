"""Inbreeding, by tracing the ancestors of many matings at once.

With A = T D T′, an animal's inbreeding is half of Σⱼ T[sire, j] D[j] T[dam, j]. This is the method
of Meuwissen and Luo (1992), with sparse products in place of its loop over animals.
"""

import numpy as np
import scipy.sparse as sp

_ANCESTORS_AT_ONCE = 4_000_000
_FIRST_BATCH = 2000
"""This many matings show how many ancestors one has, and so how large a batch may be."""


def parent_matrix(parents: np.ndarray, shares: np.ndarray) -> sp.csr_array:
    """P, whose row for an animal holds its parents' shares."""
    side, animal = np.nonzero(shares)
    size = parents.shape[1]
    return sp.csr_array((shares[side, animal], (animal, parents[side, animal])), (size, size))


def inbreeding_and_mendelian_variance(
    parents: np.ndarray, shares: np.ndarray, generation: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each animal's inbreeding and Mendelian variance, from the arrays of a `Pedigree`.

    Each line has `kept` a share of its cross's heterozygosity 1 − F. What it lost adds to both.
    """
    size = len(generation)
    inherit = parent_matrix(parents, shares)
    inbreeding = np.zeros(size)
    variance = np.ones(size)
    order = np.argsort(generation, kind="stable")
    generation_starts = np.flatnonzero(np.diff(generation[order])) + 1
    batch = _FIRST_BATCH
    for born in np.split(order, generation_starts):
        from_parents = shares[:, born] ** 2 * (1 + inbreeding[parents[:, born]])
        variance[born] = 1 - from_parents.sum(axis=0)

        # Only an animal with two known parents can be inbred, and full sibs are alike in that.
        animals = born[(parents[:, born] >= 0).all(axis=0)]
        sire, dam = parents[:, animals]
        matings, of_animal = np.unique(sire * size + dam, return_inverse=True)
        relationship = np.zeros(len(matings))
        done = 0
        while done < len(matings):
            sires, dams = np.divmod(matings[done : done + batch], size)
            paternal, maternal = _ancestries(sires, dams, inherit)
            relationship[done : done + batch] = paternal.multiply(maternal) @ variance
            done += batch
            batch = max(1, _ANCESTORS_AT_ONCE * len(sires) // (paternal.nnz + maternal.nnz))
        inbreeding[animals] = 2 * shares[:, animals].prod(axis=0) * relationship[of_animal]

        lost = (1 - kept[born]) * (1 - inbreeding[born])
        inbreeding[born] += lost
        variance[born] += lost
    return inbreeding, variance


def _ancestries(
    sires: np.ndarray, dams: np.ndarray, inherit: sp.csr_array
) -> tuple[sp.csr_array, sp.csr_array]:
    """Rows of T = I + P + P² + …, the share of an animal's genes that each ancestor passes on."""
    distinct, position = np.unique(np.append(sires, dams), return_inverse=True)
    shape = len(distinct), inherit.shape[0]
    reached = sp.csr_array((np.ones(len(distinct)), distinct, np.arange(len(distinct) + 1)), shape)
    steps = []
    while reached.nnz:
        steps.append(reached)
        reached = reached @ inherit
    values = np.concatenate([step.data for step in steps])
    rows = np.concatenate([np.arange(shape[0]).repeat(np.diff(step.indptr)) for step in steps])
    columns = np.concatenate([step.indices for step in steps])
    ancestry = sp.csr_array((values, (rows, columns)), shape)
    return ancestry[position[: len(sires)]], ancestry[position[len(sires) :]]

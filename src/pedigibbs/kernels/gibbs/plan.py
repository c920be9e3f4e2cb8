"""What the Gibbs kernel works out once, on the host."""

import numpy as np
import scipy.linalg

from pedigibbs.errors import InputError
from pedigibbs.kernels.gibbs.tiles import Tiles, tile
from pedigibbs.model.equations import whitening_matrix
from pedigibbs.model.fixed import Absorbed, design_matrix
from pedigibbs.model.model import FixedDesign, Model, Term
from pedigibbs.numerics.trees import Array, pytree, static

RELAXATION = -0.9
MOST_RELATED_PROCESS_LEVELS = 10_000


@pytree
class FixedBlock:
    """Fixed effects of one trait that are drawn together: a `wide` factor, and some `dense` columns.

    In the terms of `Absorbed`, `wide_root` is D^−½ and `dense_root` is the inverse root of the reduced matrix.
    """

    wide: Array
    wide_root: Array
    dense: Array
    dense_root: Array
    coupling: Array


@pytree
class Plan:
    """The model with the order of its updates.

    Attributes:
        fixed: The blocks of each trait.
        stages: The tiles of each term.
        mean_weights: A⁻¹1 for each term, which weighs its levels in their generalized mean.
        reach: For a Dirichlet process on related levels, how far each whitened effect moves each level.
        relaxation: Adler's (1981) α. A Gaussian draw lands at mean + α (current − mean), plus noise.
        interweave: Whether to make the moves that the classic sampler lacks.
    """

    model: Model
    fixed: tuple[tuple[FixedBlock, ...], ...]
    stages: tuple[tuple[Tiles, ...], ...]
    mean_weights: tuple[Array, ...]
    reach: Array | None
    relaxation: Array
    interweave: bool = static()


def prepare(model: Model, interweave: bool = True) -> Plan:
    """Plan the Gibbs kernel. Without `interweave`, it is the classic sampler of the papers."""
    observed = model.patterns[:, model.pattern]
    clustered = model.process.term if model.process else None
    return Plan(
        model,
        tuple(_fixed_blocks(design, seen) for design, seen in zip(model.fixed, observed, strict=True)),
        tuple(() if index == clustered else tile(term, observed) for index, term in enumerate(model.terms)),
        tuple(root.T @ root.sum(axis=1) for root in map(whitening_matrix, model.terms)),
        None if clustered is None else _reach(model.terms[clustered]),
        np.float64(RELAXATION if interweave else 0),
        interweave,
    )


def _fixed_blocks(design: FixedDesign, observed: np.ndarray) -> tuple[FixedBlock, ...]:
    """One block if that costs about a pass over the records. Otherwise one for each large factor."""
    matrix = design_matrix(design, observed)
    factors = sorted((levels[design.free[levels]] for levels in map(np.unique, design.columns[1:])), key=len)
    dense = np.append(0, design.covariate_columns[design.free[design.covariate_columns]])
    while len(factors) > 1 and (len(dense) + len(factors[0])) * design.free.sum() <= max(20 * len(observed), 1e5):
        dense = np.append(dense, factors.pop(0))
    blocks = []
    for wide in factors or [np.arange(0)]:
        equations = Absorbed.of(matrix, wide, dense)
        root = scipy.linalg.solve_triangular(np.linalg.cholesky(equations.reduced), np.eye(len(dense)), lower=True)
        blocks.append(FixedBlock(wide, equations.counts**-0.5, dense, root, equations.coupling.toarray()))
    return tuple(blocks)


def _reach(term: Term) -> np.ndarray | None:
    size = len(term.weights)
    if not len(term.parents):
        return None
    if size > MOST_RELATED_PROCESS_LEVELS:
        raise InputError(
            f"A Dirichlet process on {size:,} related animals would need {24e-9 * size**2:,.1f} GB, and the limit "
            f"is {MOST_RELATED_PROCESS_LEVELS:,} animals. Use a sire model, or cut the pedigree to recorded lines."
        )
    return scipy.linalg.solve_triangular(whitening_matrix(term).toarray(), np.eye(size), lower=True).T

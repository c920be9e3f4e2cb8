"""The conditional of one variance, given its correlations, the other variances and the effects.

Multiplying a variance by eᵗ, in a k × k block with the scatter S of n vectors, has the log density

    log p(Σ) + (k + 1 − n) t / 2 − tr(Σ⁻¹S) / 2.

It is normalised by quadrature, so it serves every prior, bounds included.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pedigibbs.answering.results.densities import Density, cell_mixture, spread_out
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.model.blocks import Block
from pedigibbs.modelling.model.prior import MatrixPrior
from pedigibbs.modelling.model.roots import Roots

_EDGES = 65
_DEVIATIONS = 10
_WIDEST = 5.7
"""The values of t span this many of its standard deviations each way, and at most this range."""


@dataclass(frozen=True)
class VarianceConditional:
    """A block at some draws, which are on the first axis of every array, in the model's units.

    `bounded` are the blocks whose priors refer to this one's variance.
    """

    block: Block
    covariances: list[np.ndarray]
    roots: Roots
    scatter: np.ndarray
    count: int
    bounded: Sequence[Block]

    @staticmethod
    def of(
        block: Block,
        covariances: Sequence[np.ndarray],
        scatter: np.ndarray,
        count: int,
        bounded: Sequence[Block],
    ) -> "VarianceConditional":
        """The conditional at some of the draws of all matrices, and of the block's `scatter`."""
        chosen = spread_out(len(scatter))
        some = [matrix[chosen] for matrix in covariances]
        roots = Roots.of(block.cut(some[block.matrix]))
        return VarianceConditional(block, some, roots, block.cut(scatter[chosen]), count, bounded)

    def densities(self, layout: Layout, row: int) -> dict[str, Density]:
        """The densities of the variance in a row of the matrix, and of its h² or share."""
        index = self.block.matrix
        member = self.block.members.index(row)
        edges = self._edges(member)
        mass = self._mass(member, (edges[:, 1:] + edges[:, :-1]) / 2)
        variance = layout.units(index)[row, row] * self.roots.variances[:, member, None]
        values = variance * np.exp(edges)
        found = {layout.entry_name(index, row, row): cell_mixture(values, mass)}

        matrix = layout.matrices[index]
        covariances = layout.in_user_units(self.covariances)
        for part in layout.contributions():
            if matrix.moments or (part.matrix, part.rows) != (index, [row]):
                continue
            partners = [
                at for at, trait in enumerate(matrix.traits) if trait == part.trait and at != row
            ]
            shared = covariances[index][:, row, partners].sum(axis=1, keepdims=True)
            for suffix, total in layout.phenotypic_by_class(covariances).items():
                rest = total[:, part.trait, part.trait, None] - variance - shared
                ratios = part.multiplier * values / (values + shared * np.exp(edges / 2) + rest)
                found[part.ratio + suffix] = cell_mixture(ratios, mass)
        return found

    def _edges(self, member: int) -> np.ndarray:
        """Logs of factors on a variance that span its conditional, and stop at any bound."""
        variance = self.roots.variances[:, member, None]
        width = min(_DEVIATIONS * np.sqrt(2 / max(self.count, 1)), _WIDEST)
        # The upper tail is the longer, and more so with few vectors.
        top = np.full_like(variance, width * (1 + 8 / max(self.count, 4)))
        ceiling = self.block.prior.ceiling(self.block.residual(self.covariances))
        if ceiling is not None:
            top = np.minimum(top, np.log(ceiling[..., member, None] / variance))
        bottom = np.full_like(variance, -width)
        for other in self.bounded:
            bounded = other.cut(self.covariances[other.matrix])[:, 0]
            bottom = np.maximum(bottom, np.log(bounded / other.prior.ceiling(variance[:, 0])))
        return bottom + (top - bottom) * np.linspace(0, 1, _EDGES)

    def _mass(self, member: int, nodes: np.ndarray) -> np.ndarray:
        """The conditional probability of each log of a factor on a variance, (draws, nodes)."""
        block = self.block
        roots = self.roots
        assert isinstance(block.prior, MatrixPrior)
        size = len(block.members)
        factors = np.where(np.arange(size) == member, np.exp(nodes / 2)[..., None], 1)
        scaled = Roots(
            roots.lower[:, None] * factors[..., None],
            roots.inverse[:, None] / factors[..., None, :],
        )
        log_density = block.prior.log_density(scaled, block.residual(self.covariances)[:, None])
        log_density += (size + 1 - self.count) / 2 * nodes
        weighted = (roots.precision * self.scatter)[:, member]
        diagonal = weighted[:, member, None]
        across = weighted.sum(axis=1, keepdims=True) - diagonal
        log_density -= diagonal / 2 * np.exp(-nodes) + across * np.exp(-nodes / 2)
        for other in self.bounded:
            assert isinstance(other.prior, MatrixPrior)
            theirs = Roots.of(other.cut(self.covariances[other.matrix])[:, None])
            variance = roots.variances[:, member, None] * np.exp(nodes)
            log_density += other.prior.log_density(theirs, variance)
        mass = np.exp(log_density - log_density.max(axis=1, keepdims=True))
        return mass / mass.sum(axis=1, keepdims=True)

"""The covariance matrices of a run's draws, and the densities from their conditionals."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np

from pedigibbs.answering.results.densities import Density
from pedigibbs.answering.results.tree import matrices_of, positions_of
from pedigibbs.answering.results.variance_densities import VarianceConditional
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.model.blocks import Block
from pedigibbs.modelling.model.model import Variation
from pedigibbs.modelling.model.prior import MatrixPrior
from pedigibbs.modelling.priors import BlockPrior, read_priors
from pedigibbs.reading.config import Priors
from pedigibbs.sampling.runs.traces import Arrays, at_draw, pooled

if TYPE_CHECKING:
    import xarray as xr

_LARGEST_BLOCK = 8
_MOST_CLASSES = 12


@dataclass(frozen=True)
class Matrices:
    """Every draw of each matrix, (draws, k, k), in the user's units, chain after chain.

    Attributes:
        priors: The blocks of the matrices, with their priors.
        counts: For each block, the number of vectors behind its scatter.
        positions: Those of any structures and relationships.
    """

    layout: Layout
    priors: list[BlockPrior]
    counts: list[int]
    covariances: list[np.ndarray]
    scatters: list[np.ndarray]
    positions: Arrays

    @staticmethod
    def of(info: dict[str, Any], tree: "xr.DataTree") -> "Matrices":
        layout = Layout.from_json(info["layout"])
        priors = read_priors(Priors.model_validate(info["config"]["priors"]), layout)
        draws = matrices_of(tree, "covariance"), matrices_of(tree, "scatter"), positions_of(tree)
        return Matrices(layout, priors, info["block_counts"], *pooled(draws))

    def thinned(self, most: int) -> Variation:
        """Evenly spaced draws, in the model's units."""
        count = len(self.covariances[0])
        chosen = np.linspace(0, count - 1, min(count, most)).round().astype(int)
        covariances, positions = at_draw((self.covariances, self.positions), chosen)
        return Variation(self.layout.in_model_units(covariances), positions)

    def conditional_means(self) -> Arrays:
        """For each (co)variance that has a conditional in closed form, its mean at every draw."""
        layout = self.layout
        covariances = layout.in_model_units(self.covariances)
        scatters = layout.in_model_units(self.scatters)
        found = {}
        for stated, count in zip(self.priors, self.counts, strict=True):
            block = stated.block
            if not _has_conditional(stated, layout) or self._bounded_by(block):
                continue
            assert isinstance(block.prior, MatrixPrior)
            current, scatter = (block.cut(draws[block.matrix]) for draws in (covariances, scatters))
            if (means := block.prior.conditional_means(current, scatter, count)) is None:
                continue
            means = means * block.cut(layout.units(block.matrix))
            for first, second in combinations_with_replacement(range(len(block.members)), 2):
                name = layout.entry_name(block.matrix, block.members[first], block.members[second])
                found[name] = means[:, first, second]
        return found

    def _bounded_by(self, block: Block) -> list[Block]:
        """The blocks whose priors refer to a residual variance of this one."""
        if block.matrix not in self.layout.residuals:
            return []
        others = (stated.block for stated in self.priors)
        return [other for other in others if other.prior.is_ratio and other.trait in block.members]

    def densities(self) -> dict[str, Density]:
        """Averaged conditional densities of variances, heritabilities and shares, where known."""
        layout = self.layout
        if len(layout.residuals) > _MOST_CLASSES:
            return {}
        covariances = layout.in_model_units(self.covariances)
        scatters = layout.in_model_units(self.scatters)
        found: dict[str, Density] = {}
        for stated, count in zip(self.priors, self.counts, strict=True):
            block = stated.block
            if not _has_conditional(stated, layout) or len(block.members) > _LARGEST_BLOCK:
                continue
            conditional = VarianceConditional.of(
                block, covariances, scatters[block.matrix], count, self._bounded_by(block)
            )
            for row in block.members:
                found |= conditional.densities(layout, row)
        return found


def _has_conditional(stated: BlockPrior, layout: Layout) -> bool:
    """Whether a block's conditional follows from what a run stores."""
    block = stated.block
    traits = {layout.matrices[block.matrix].traits[row] for row in block.members}
    plain = block.has_matrix_prior and stated.distribution.normal
    # Fixed effects whose prior is in phenotypic units have a say too, and are not stored.
    tied = block.prior.held_at_one() or traits & set(layout.in_phenotypic_units)
    return plain and not tied

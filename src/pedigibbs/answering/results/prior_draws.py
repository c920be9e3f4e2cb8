"""What the priors alone say of the reported parameters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.model.component import Subject
from pedigibbs.modelling.priors import BlockPrior
from pedigibbs.modelling.problem import effects_subject
from pedigibbs.reading.config import Residuals
from pedigibbs.registry import RESIDUAL_DISTRIBUTIONS

PRIOR_DRAWS = 4000
_FEWEST_DRAWS = 20
_MOST_VALUES = 8_000_000
_DRAWS_OF_LARGE_MATRICES = 400
_QUANTILES = {"2.5%": 0.025, "25%": 0.25, "50%": 0.5, "75%": 0.75, "97.5%": 0.975}


def prior_draws(
    priors: Sequence[BlockPrior], layout: Layout, count: int = PRIOR_DRAWS
) -> dict[str, np.ndarray]:
    """Draws of the functions of the covariances, less those that involve an improper prior."""
    rng = np.random.default_rng(0)
    sizes = [len(matrix.roles) for matrix in layout.matrices]
    matrices = [np.zeros((count, size, size)) for size in sizes]
    inside = np.ones(count, bool)
    blocks = [stated.block for stated in priors]
    with np.errstate(all="ignore"):
        for block in blocks:
            residual = block.residual(matrices)
            drawn = block.prior.simulate(rng, residual)
            if drawn is None:
                held = block.prior.held_at_one()
                drawn = np.full((len(block.members), len(block.members)), np.nan)
                drawn[held, held] = 1
            else:
                inside &= block.prior.joint_bound(drawn, residual)
            rows, columns = np.ix_(block.members, block.members)
            matrices[block.matrix][:, rows, columns] = drawn
        named = layout.parameters(blocks, [matrix[inside] for matrix in matrices])
    finite = {name: draws[np.isfinite(draws)] for name, draws in named.items()}
    return {name: draws for name, draws in finite.items() if len(draws) > _FEWEST_DRAWS}


def component_prior_draws(
    priors: Sequence[BlockPrior], layout: Layout, residuals: Residuals, count: int
) -> dict[str, np.ndarray]:
    """Draws of the parameters that the distributions of residuals and effects have."""
    rng = np.random.default_rng(0)
    distribution = RESIDUAL_DISTRIBUTIONS[residuals.distribution].from_table(residuals)
    named = distribution.prior_draws(Subject("residual"), rng, count)
    for stated in priors:
        subject = effects_subject(layout, stated.block.matrix)
        named |= stated.distribution.prior_draws(subject, rng, count)
    return named


def implied_priors(priors: Sequence[BlockPrior], layout: Layout) -> pd.DataFrame:
    """Quantiles of the prior that is implied for each heritability, share and correlation."""
    ratios = set(layout.ratios())
    entries = sum(len(matrix.roles) ** 2 for matrix in layout.matrices)
    count = int(np.clip(_MOST_VALUES // entries, _DRAWS_OF_LARGE_MATRICES, PRIOR_DRAWS))
    draws = prior_draws(priors, layout, count)
    names = [name for name in draws if name in ratios or name.startswith("cor(")]
    stacked = np.array([draws[name] for name in names])
    quantiles = np.quantile(stacked, list(_QUANTILES.values()), axis=1).T if names else None
    return pd.DataFrame(quantiles, pd.Index(names, name="parameter"), [*_QUANTILES]).reset_index()

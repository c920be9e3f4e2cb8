"""Priors that are known to give an improper posterior (Hobert and Casella 1996)."""

import numpy as np

from pedigibbs.errors import SettingError
from pedigibbs.modelling.model.blocks import Block
from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.terms import Term
from pedigibbs.modelling.priors import BlockPrior


def check_propriety(
    model: Model, priors: list[BlockPrior], allowed: bool, notes: list[str]
) -> None:
    """Refuse priors that give an improper posterior, unless `allowed`. Warn of any improper one."""
    for stated in priors:
        prior = stated.block.prior
        if prior.impropriety(0, False) is None:
            continue
        cause = prior.impropriety(*_information(model, stated.block))
        if cause and not allowed:
            raise SettingError(
                (*stated.key, "family"),
                f"the posterior would be improper, because {cause}. Use half_t, or uniform with "
                "`upper`. To repeat a published analysis regardless, "
                "set priors.allow_improper = true.",
            )
        verdict = "the posterior may be too"
        if cause:
            verdict = f"the posterior is improper, because {cause}"
        notes.append(
            f"{'.'.join(stated.key)} is improper, and {verdict}. Watch the traces for drift."
        )


def _information(model: Model, block: Block) -> tuple[int, bool]:
    """The data's degrees of freedom for a block, and whether their likelihood vanishes with it."""
    observed = model.observed

    def levels_used(term: Term, effect: int) -> int:
        return len(np.unique(term.incidence(effect, observed).indices))

    if block.matrix < len(model.terms):
        term = model.terms[block.matrix]
        return min(levels_used(term, member) - 1 for member in block.members), False
    in_class = model.patterns_of(block)[model.pattern]
    degrees = min(
        observed[trait] @ in_class - model.fixed[trait].free.sum() / model.classes
        for trait in block.members
    )
    fits_exactly = any(
        levels_used(term, effect) >= observed[trait].sum()
        for term in model.terms
        for effect, trait in enumerate(term.traits)
        if trait in block.members
    )
    return int(degrees), not fits_exactly

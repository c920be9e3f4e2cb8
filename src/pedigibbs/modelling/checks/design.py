"""What the user should know of a design once the whole model stands."""

from collections.abc import Iterator

import numpy as np

from pedigibbs.errors import counted, listing
from pedigibbs.messages import Caution, Recurring, RecurringNote
from pedigibbs.modelling.effects.fixed_priors import learned_names
from pedigibbs.modelling.problem import Problem

FEWEST_HARMFUL_EFFECTS = 10
"""From this many fixed effects on, a wide prior in units of the residual inflates the variances."""


def design_messages(problem: Problem) -> Iterator[str]:
    """Warnings of effects that the data hardly bound, and of confounded variances."""
    for trait in problem.model.latent_traits:
        yield from _alike_levels(problem, trait)
        design = problem.model.fixed[trait]
        if problem.model.families[trait].scale_noise() is not None and not design.has_unit:
            learned = sum(len(factor.columns) - 1 for factor in design.learned_factors)
            yield from wide_prior_warning(problem.layout.traits[trait], design.free.sum() - learned)
    yield from _held_groups(problem)
    yield from problem.confounding.warnings()


def wide_prior_warning(trait: str, effects: int) -> Iterator[str]:
    """A warning if a threshold trait's many fixed `effects` have a wide prior in residual units."""
    if effects >= FEWEST_HARMFUL_EFFECTS:
        text = (
            f"{trait}: its {effects:,} fixed effects have a wide prior in units of the residual. "
            "That inflates its variances and heritability, and ruins them if groups are small. Fit "
            'again in a new folder with priors.fixed_effects.units = "phenotypic", the default.'
        )
        yield Caution(text, "wide prior", trait)


def _alike_levels(problem: Problem, trait: int) -> Iterator[str]:
    name = problem.layout.traits[trait]
    seen = problem.records.observed[trait]
    extremes = problem.model.trait_families[trait].extremes()[seen]
    learned = learned_names(problem.fixed[trait])
    unbounded = []
    for factor in problem.config.traits[name].fixed:
        labels = problem.records.of_trait(trait).labels[factor]
        levels, codes = np.unique(labels[seen], return_inverse=True)
        alike = levels[np.abs(np.bincount(codes, extremes)) == np.bincount(codes)]
        if factor not in learned:
            unbounded += [f"{factor}[{level}]" for level in alike]
        elif len(alike):
            text = (
                f"{name}: all records are alike in {counted(len(alike), 'level')} of {factor}. "
                "The spread of all its levels bounds their effects."
            )
            yield RecurringNote(text, f"alike in {factor}", name)
    if unbounded:
        text = (
            f"{name}: all records are alike in {listing(unbounded, 10)}. The data bound such an "
            "effect on one side only, so its size comes from its wide prior. Merge the level with "
            "another, or make the factor random."
        )
        yield Recurring(text, "alike", name)


def _held_groups(problem: Problem) -> Iterator[str]:
    """The first group is the base that the others are measured from. Any other should be free."""
    spans = [span for span in problem.labels.spans if span.kind == "group"]
    held = [
        span.label(at)
        for span, free in zip(spans, problem.groups.free if problem.groups else (), strict=False)
        for at in span.real[1:][~free[1:]]
    ]
    if held:
        yield f"Set to zero, as confounded or without recorded descendants: {listing(held, 10)}."

"""A problem without some of its records. It keeps every effect, unit and prior of the whole."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pedigibbs.errors import InputError
from pedigibbs.modelling.effects.fixed import FixedEffects, on_fewer_records
from pedigibbs.modelling.effects.fixed_priors import with_fewer_levels
from pedigibbs.modelling.effects.groups import FixedGroups
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.quantities.derived import Derived
from pedigibbs.modelling.quantities.functionals import build_functionals
from pedigibbs.numerics.trees import some_records
from pedigibbs.reading.config import Output
from pedigibbs.sampling.solvers.equations import trait_designs

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Fold:
    """A `problem` without the `hidden` records of the `whole`. Its `records` are the whole's."""

    name: str
    whole: Problem
    hidden: np.ndarray
    problem: Problem

    def designs(self) -> list[sp.csr_array]:
        """For each trait, W on the hidden records, over the effects that this fold estimates."""
        free = sp.diags_array(self.problem.model.free_effects().astype(float))
        model = self.whole.model.with_every_predictor()
        fixed = tuple(replace(design, free=np.ones_like(design.free)) for design in model.fixed)
        terms = tuple(replace(term, free=None) for term in model.terms)
        designs = trait_designs(replace(model, fixed=fixed, terms=terms))
        return [sp.csr_array(design[self.hidden] @ free) for design in designs]

    def predictable(self) -> np.ndarray:
        """False for each hidden record whose fixed effects the others do not settle."""
        rng = np.random.default_rng(0)
        settled = np.ones(self.hidden.sum(), bool)
        for whole, design in zip(self.whole.fixed, self.problem.fixed, strict=True):
            values = whole.matrix @ rng.normal(size=whole.matrix.shape[1])
            gaps = values - whole.matrix @ design.equations.solve(
                design.matrix.T @ values[~self.hidden]
            )
            settled &= np.abs(gaps[self.hidden]) < _ROUNDING
        return settled


def plain(problem: Problem) -> Problem:
    """A problem that traces no response, contrast, mean, kept effect or observed scale."""
    output = Output(report=False)
    config = problem.config.model_copy(
        update={"response": None, "contrasts": {}, "derived": {}, "means": {}, "output": output}
    )
    functionals = build_functionals(
        config, problem.labels, problem.fixed, problem.groups, problem.records, notes=[]
    )
    return replace(
        problem,
        config=config,
        functionals=functionals,
        observed_scales=[],
        derived=Derived(),
        base=None,
        means=None,
    )


def hide(whole: Problem, hidden: np.ndarray, name: str) -> Fold:
    """Take out the records of a mask. `name` says which they are, in a message."""
    model = whole.model
    kept = ~hidden
    observed = model.observed[:, kept] > 0
    _refuse_too_few(whole, kept, name)
    fitted = observed.copy()
    fitted[model.dispersions] = whole.records.predicted[model.dispersions][:, kept]
    by_trait = zip(whole.layout.traits, whole.fixed, fitted, strict=True)
    fixed = [_fixed(trait, effects, seen, kept) for trait, effects, seen in by_trait]
    terms = [some_records(term, kept) for term in model.terms]
    families = tuple(some_records(family, kept) for family in model.families)
    groups = None
    if whole.groups:
        genetic = whole.layout.genetic
        count = whole.groups.free.shape[1]
        groups = FixedGroups.of(replace(terms[genetic], free=None), count, fixed, observed)
        groups.refuse_unbounded(families, whole.terms[genetic].levels)
        terms[genetic] = replace(terms[genetic], free=groups.free)
    model = replace(
        model,
        records=model.records[:, kept],
        pattern=model.pattern[kept],
        fixed=tuple(effects.design for effects in fixed),
        terms=tuple(terms),
        families=families,
    )
    return Fold(name, whole, hidden, replace(whole, model=model, fixed=fixed, groups=groups))


def random_folds(units: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A fold for each record, from 0. Records with the same unit share one."""
    distinct, unit = np.unique(units, return_inverse=True)
    if count > len(distinct):
        raise InputError(
            f"There are only {len(distinct):,} animals or records for {count} folds. "
            "Ask for fewer folds."
        )
    return (np.random.default_rng(seed).permutation(len(distinct)) % count)[unit]


def _refuse_too_few(whole: Problem, kept: np.ndarray, name: str) -> None:
    records = whole.records
    start = f"{records.table.name}: without {name},"
    traits = whole.layout.traits
    for trait, values, levels in zip(traits, records.values, records.levels, strict=True):
        if np.isfinite(values[kept]).sum() < min(np.isfinite(values).sum(), 2):
            raise InputError(f"{start} {trait} has too few records left to fit. Hide fewer.")
        for number, level in enumerate(levels):
            if not (values[kept] == number).any():
                raise InputError(
                    f"{start} no record of {trait} is in the class {level!r}. "
                    "Hide other records, or merge the class with another."
                )


def _fixed(name: str, whole: FixedEffects, observed: np.ndarray, kept: np.ndarray) -> FixedEffects:
    """The fixed effects of the `kept` records. Empty or confounded levels are held at zero."""
    fewer = on_fewer_records(name, whole, some_records(whole.design, kept), observed)
    return replace(fewer, design=with_fewer_levels(fewer.design, observed))

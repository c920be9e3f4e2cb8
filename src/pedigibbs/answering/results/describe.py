"""Tables that describe the data and the priors, for `check` and for the report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pedigibbs.modelling.effects.fixed_priors import learned_names
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.model.fixed_prior import SPREAD_DF, SPREAD_SCALE
from pedigibbs.modelling.priors import BlockPrior
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.records.animals import is_stand_in
from pedigibbs.modelling.records.columns import id_columns
from pedigibbs.reading.config.priors import ALL_EFFECTS
from pedigibbs.reading.inputs.numbers import NUMBER
from pedigibbs.reading.pedigrees.pedigree import Pedigree

Row = dict[str, Any]
_INBRED = 1e-12
_MOST_LISTED_CLASSES = 12


def describe_pedigree(pedigree: Pedigree) -> dict[str, float]:
    """A pedigree's counts and inbreeding, without the stand-ins for unknown animals."""
    real = ~is_stand_in(pedigree.ids)
    parents = np.where(np.append(real, False)[pedigree.parents], pedigree.parents, -1)[:, real]
    known = (parents >= 0).sum(axis=0)
    inbreeding = pedigree.inbreeding[real]
    second_parents = "dams" if pedigree.rule == "sire_dam" else "maternal grandsires"
    return {
        "animals": int(real.sum()),
        "founders": int((known == 0).sum()),
        "one parent known": int((known == 1).sum()),
        "sires": len(np.setdiff1d(parents[0], [-1])),
        second_parents: len(np.setdiff1d(parents[1], [-1])),
        "generations": int(pedigree.generation.max() + 1),
        "inbred animals": int((inbreeding > _INBRED).sum()),
        "mean inbreeding": float(inbreeding.mean()),
        "highest inbreeding": float(inbreeding.max()),
    }


def describe(problem: Problem) -> dict[str, list[Row]]:
    """The tables on a problem's data and priors, as lists of rows that JSON can hold."""
    records = problem.records
    sources = {name: related for name, related in problem.related.items() if related.source}
    pedigree = records.pedigree
    if "genetic" in sources:
        pedigree = records.pedigree_file.pedigree if records.pedigree_file else None
    always = {
        "pedigree": [describe_pedigree(pedigree)] if pedigree else [],
        "traits": [_trait(problem, index) for index in range(len(problem.layout.traits))],
        "levels": list(_levels(problem)),
        "priors": _priors(problem),
    }
    if_any = {
        "priors of fixed effects": [
            _fixed_prior(problem, trait)
            for trait, design in enumerate(problem.model.fixed)
            if design.prior
        ],
        "relationships": [
            {
                "term": name,
                "levels": int((~is_stand_in(related.levels)).sum()),
                "from": related.source,
            }
            for name, related in sources.items()
        ],
        "assumptions": [finding._asdict() for finding in problem.findings],
        "genetic groups": list(_groups(records.pedigree)),
    }
    return always | {name: rows for name, rows in if_any.items() if rows}


def _trait(problem: Problem, index: int) -> Row:
    records = problem.records
    name = problem.layout.traits[index]
    model, trait = problem.model, problem.config.traits[name]
    shown = index if model.families[index].has_records else model.first_of(index)
    family = model.trait_families[shown]
    values = family.shown(records.read[shown, records.predicted[shown]])
    ends: tuple[Any, ...] = values.min(), values.max()
    if family.categorical and family.most_classes is None:
        levels = records.levels[shown]
        ends = levels[0], levels[-1]
        ends = tuple(float(end) if NUMBER.fullmatch(end) else end for end in ends)
    has_families = problem.model.latent_traits or problem.model.seconds
    return {
        "trait": name,
        **({"family": trait.family} if has_families else {}),
        "records": len(values),
        "missing": len(records.subset) - len(values),
        "mean": values.mean(),
        "sd": values.std(ddof=1),
        "min": ends[0],
        "max": ends[1],
    }


def _levels(problem: Problem) -> Iterator[Row]:
    config, records = problem.config, problem.records
    for index, (name, trait) in enumerate(config.traits.items()):
        of_trait, seen = records.of_trait(index).labels, records.predicted[index]
        columns = [("fixed", column) for column in trait.fixed]
        columns += trait.genetic.items()
        columns += [("random", column) for column in trait.random]
        if config.residuals.classes:
            columns.append(("residual class", config.residuals.classes))
        for role, column in columns:
            sources = id_columns(column, config.members)
            labels = np.concatenate([of_trait[source][seen] for source in sources])
            counts = np.bincount(pd.factorize(labels[labels != ""])[0])
            yield {
                "trait": name,
                "effect": role,
                "column": column,
                "levels": len(counts),
                "fewest records": int(counts.min()),
                "median": float(np.median(counts)),
                "most": int(counts.max()),
            }


def _groups(pedigree: Pedigree | None) -> Iterator[Row]:
    if pedigree and (groups := pedigree.groups):
        sires, dams = groups.of_parents
        for number, name in enumerate(groups.names):
            yield {
                "group": name,
                "unknown sires": int((sires == number).sum()),
                "unknown dams": int((dams == number).sum()),
            }


def _priors(problem: Problem) -> list[Row]:
    """A row for each block. Where classes are many, those with the same prior share one."""
    layout = problem.layout
    rows = {}
    for stated in sorted(problem.priors, key=lambda stated: stated.block.matrix):
        if not layout.is_reported(stated.block):
            continue
        index = stated.block.matrix
        suffix = layout.matrices[index].suffix
        if suffix and len(layout.residuals) > _MOST_LISTED_CLASSES and not stated.table.classes:
            suffix = " in each class"
        effects = ", ".join(layout.effects(index)[row] for row in stated.block.members) + suffix
        rows[effects] = {"effects": effects, "prior": _in_words(stated, layout)}
    return list(rows.values())


def _in_words(stated: BlockPrior, layout: Layout) -> str:
    block = stated.block
    keys = stated.table.model_dump(exclude_none=True, exclude={"groups", "classes"})
    if stated.distribution.normal:
        is_second = block.matrix in layout.residuals and block.trait in layout.seconds
        if is_second or (not block.free and stated.table.family != "fixed"):
            return "held at 1"
        keys |= block.prior.resolved_keys(layout.row_units(block.matrix)[list(block.members)])
    if block.prior.held_at_one():
        return f"{_short(keys)}, with the variances of binary and ordinal traits at 1"
    return _short(keys)


def _short(value: Any) -> str:
    if isinstance(value, list):
        return _short(value[0]) if len(value) == 1 else f"[{', '.join(map(_short, value))}]"
    if isinstance(value, dict):
        keys = (f"{key} = {_short(item)}" for key, item in value.items() if key != "family")
        return f"{value['family']}({', '.join(keys)})"
    return value if isinstance(value, str) else f"{value:.6g}"


def _fixed_prior(problem: Problem, trait: int) -> Row:
    design = problem.model.fixed[trait]
    assert design.prior is not None
    unit = " phenotypic SD" if design.has_unit else ""
    words = "flat"
    if design.prior.precision is not None:
        sd = design.prior.precision**-0.5 * problem.layout.scales[trait]
        words = f"normal with an SD of {sd:.3g}{unit}"
    if design.stated:
        words += f", except {'; '.join(_stated_priors(problem, trait))}"
    if learned := learned_names(problem.fixed[trait]):
        words += (
            f"; the SD among the levels of {', '.join(learned)} was learned, "
            "under a scaled inverse χ² "
            f"prior with {SPREAD_DF:g} degrees of freedom and a scale of {SPREAD_SCALE:g}{unit}"
        )
    return {"trait": problem.layout.traits[trait], "prior": words}


def _stated_priors(problem: Problem, trait: int) -> Iterator[str]:
    for label, prior in problem.config.priors.effects.items():
        is_all = label == ALL_EFFECTS
        if is_all or problem.labels.find(label)[0].trait == problem.layout.traits[trait]:
            effects = "each effect but the intercept" if is_all else label
            yield f"normal with a mean of {prior.mean:g} and an SD of {prior.sd:g} for {effects}"

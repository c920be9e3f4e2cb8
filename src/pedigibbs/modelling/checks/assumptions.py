"""Holds what each component assumes against the records, before any sampling."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pedigibbs.modelling.model.assumptions import Evidence
from pedigibbs.modelling.model.component import Component
from pedigibbs.modelling.records.records import Records
from pedigibbs.reading.config import Config, RelationshipFile, Trait
from pedigibbs.reading.inputs.column_names import GROUPS, is_among
from pedigibbs.registry import FAMILIES, RELATIONSHIPS

_Table = Trait | RelationshipFile


class Finding(NamedTuple):
    """Whether the records bear out what a trait or a term, the `part`, assumes."""

    part: str
    assumption: str
    holds: bool


def tested_assumptions(config: Config, records: Records, notes: list[str]) -> list[Finding]:
    """A finding for each assumption. The warnings of those in doubt go to `notes`."""
    findings = []
    for component, name, settings, traits in _components(config):
        if not (component.assumes and traits):
            continue
        evidence = _evidence(config, records, name, settings, traits)
        for assumption in component.assumes:
            doubts = list(assumption.doubts(evidence))
            notes += doubts
            findings.append(Finding(name, assumption.statement, not doubts))
    return findings


def _components(config: Config) -> Iterator[tuple[type[Component], str, _Table, list[int]]]:
    """Each family and kind of relationship, with its name, its table and its traits."""
    for index, (name, trait) in enumerate(config.traits.items()):
        yield FAMILIES[trait.family], name, trait, [index]
    for name, settings in config.relationships.items():
        if settings.kind:
            users = [at for at, trait in enumerate(config.traits.values()) if name in trait.random]
            yield RELATIONSHIPS[settings.kind], name, settings, users


def _evidence(
    config: Config, records: Records, name: str, settings: _Table, indices: list[int]
) -> Evidence:
    rows = np.asarray(records.predicted[indices].any(axis=0))
    levels: np.ndarray = np.array([""] * len(rows), object)
    if settings is config.relationships.get(name):
        levels = records.labels[name]
        rows &= levels != ""

    def columns(names: list[str | None]) -> Mapping[str, np.ndarray]:
        return {
            name: records.labels[name][rows] for name in names if name and name in records.labels
        }

    traits = [list(config.traits.values())[index] for index in indices]
    factors = [
        factor for trait in traits for factor in (*trait.fixed, *trait.random) if factor != name
    ]
    ids = [trait.direct or trait.sire for trait in traits]
    ids += [factor for factor in factors if is_among(factor, GROUPS)]
    of_variance = [config.residuals.classes]
    for part in config.traits.values():
        if part.part_of == name:
            of_variance += part.fixed

    inbreeding = np.zeros(rows.sum())
    if file := records.pedigree_file:
        inbreeding = np.append(file.pedigree.inbreeding, 0)[file.pedigree.find(levels[rows])]
    formulas = records.covariates.formulas
    functions = [
        {part.function for text in trait.covariates for part in formulas[text]} for trait in traits
    ]
    return Evidence(
        name=name,
        settings=settings,
        table=records.table.rows(rows),
        values=records.read[indices][:, rows],
        levels=levels[rows],
        ids=columns(ids),
        factors=columns([factor for factor in factors if factor not in ids]),
        variance_factors=columns(of_variance),
        inbreeding=inbreeding,
        fits_inbreeding=all("inbreeding" in of_trait for of_trait in functions),
    )

"""A config with its short forms written out, so that every trait and term has a table of its own.

`a*b` becomes three terms, `by` a trait for each level, `within` a term for each field, and a zero
part or a dispersion a trait that is `part_of` another. A run stores the result, which a second pass
leaves as it is.
"""

from collections.abc import Collection, Mapping
from itertools import compress
from typing import Any

import numpy as np

from pedigibbs.errors import InputError, SettingError, listing
from pedigibbs.messages import Note
from pedigibbs.modelling.effects.interactions import with_products_expanded
from pedigibbs.modelling.records.traits import read_trait
from pedigibbs.reading.config import (
    Config,
    Members,
    Prior,
    Priors,
    RelationshipFile,
    Selection,
    Trait,
)
from pedigibbs.reading.config.traits import SECOND_PREDICTORS, Terms
from pedigibbs.reading.inputs.named_columns import NamedColumns
from pedigibbs.reading.inputs.tables import sorted_levels
from pedigibbs.registry import FAMILIES

_MOST_LEVELS = 100
Key = tuple[str, ...]


def written_out(config: Config, table: NamedColumns) -> Config:
    """Write out `*`, `by`, `within` and second predictors in a config."""
    traits = {name: with_products_expanded(trait, table) for name, trait in config.traits.items()}
    config = config.model_copy(update={"traits": traits})
    for name in list(config.traits):
        if config.traits[name].by:
            config = _split_trait(config, name, table)
    for name in list(config.traits):
        config = _with_second_predictor(config, name)
    _refuse_stray_parts(config)
    for name, relationship in list(config.relationships.items()):
        if relationship.within and relationship.shared:
            config = _with_shared_fields(config, name, table)
        elif relationship.within and relationship.field is None:
            config = _split_fields(config, name, table)
    return config.with_gradient_checked()


def _levels(config: Config, name: str, column: str, table: NamedColumns) -> np.ndarray:
    """Each row's level of a column, with "" where the row does not record a trait."""
    values, _ = read_trait(table, name, config.traits[name], config.data.missing)
    labels = table.factor(column)
    recorded = np.isfinite(values)
    table.refuse_or_drop(recorded & (labels == ""), column, name)
    if not (recorded & (labels != "")).any():
        raise InputError(f"{table.name}: the trait {name!r} has no records.")
    return np.where(recorded, labels, "")


def _few_levels(labels: np.ndarray, column: str, key: Key, advice: str) -> list[str]:
    """The distinct ones among some labels, each of which is to have parameters of its own."""
    _, levels = sorted_levels(labels[labels != ""])
    if len(levels) > _MOST_LEVELS:
        cause = f"{column!r} has {len(levels):,} levels, over {_MOST_LEVELS}. {advice}"
        raise SettingError(key, cause)
    return levels.tolist()


def _replaced(
    traits: Mapping[str, Trait], name: str, new: Mapping[str, Trait], key: Key
) -> dict[str, Trait]:
    """The traits, with some new ones in the place of one."""
    if taken := [other for other in new if other in traits and other != name]:
        raise SettingError(key, f"this makes a trait {taken[0]!r}, so rename the one that exists.")
    groups = (new if other == name else {other: trait} for other, trait in traits.items())
    return {other: trait for group in groups for other, trait in group.items()}


def _split_trait(config: Config, name: str, table: NamedColumns) -> Config:
    trait = config.traits[name]
    column = str(trait.by)
    key = "traits", name, "by"
    splitting = set(table.parts(column))

    def without_constants(terms: Terms) -> Any:
        varying = [factor for factor in terms.fixed if not splitting >= set(table.parts(factor))]
        return terms.model_copy(update={"fixed": varying})

    shared = {"by": None, "level_of": name, "column": trait.column or name}
    for second in SECOND_PREDICTORS:
        shared[second] = (terms := getattr(trait, second)) and without_constants(terms)
    shared_trait = without_constants(trait).model_copy(update=shared)
    labels = _levels(config, name, column, table)
    new = {
        f"{name}_{level}": shared_trait.model_copy(
            update={"subset": trait.subset | {column: Selection(values=[level])}}
        )
        for level in _few_levels(labels, column, key, "Merge some, or use slopes on a covariate.")
    }
    traits = _replaced(config.traits, name, new, key)
    priors = _regrouped(config.priors, name, new)
    return config.model_copy(update={"traits": traits, "priors": priors})


def _regrouped(priors: Priors, name: str, new: Collection[str]) -> Priors:
    """The priors, with a trait that `by` has split replaced in `groups` by its `new` traits."""

    def spelled_out(word: str) -> list[str]:
        for ending in ("", *(f"_{key}" for key in SECOND_PREDICTORS)):
            if word == name + ending or word.endswith(f".{name}{ending}"):
                return [word.removesuffix(name + ending) + split + ending for split in new]
        return [word]

    def regrouped(tables: list[Prior]) -> list[Prior]:
        found = []
        for table in tables:
            groups = table.groups and [
                [spelled for word in group for spelled in spelled_out(word)]
                for group in table.groups
            ]
            found.append(table.model_copy(update={"groups": groups}))
        return found

    random = {column: regrouped(tables) for column, tables in priors.random.items()}
    changes = {"genetic": regrouped(priors.genetic), "residual": regrouped(priors.residual)}
    return priors.model_copy(update=changes | {"random": random})


def _with_second_predictor(config: Config, name: str) -> Config:
    trait = config.traits[name]
    second = FAMILIES[trait.family].second
    if second is None or any(other.part_of == name for other in config.traits.values()):
        return config
    terms = getattr(trait, second.key)
    if terms is None and not second.always:
        return config
    part = Trait.model_construct(
        **trait.second_terms(second.key),
        family=second.family,
        part_of=name,
        column=trait.column or name,
        subset=trait.subset,
        missing=trait.missing,
    )
    new = {name: trait.model_copy(update={second.key: None}), f"{name}_{second.key}": part}
    traits = _replaced(config.traits, name, new, ("traits", name, second.key))
    return config.model_copy(update={"traits": traits})


def _refuse_stray_parts(config: Config) -> None:
    names = list(config.traits)
    for before, (name, trait) in zip([None, *names], config.traits.items(), strict=False):
        second = FAMILIES[config.traits[before].family].second if before else None
        follows = second and (trait.part_of, trait.family) == (before, second.family)
        if trait.part_of and not follows:
            advice = "Write a `zero` or a `dispersion` table under that trait in its place."
            cause = f"this is no second predictor of the trait before it. {advice}"
            raise SettingError(("traits", name, "part_of"), cause)


def _field_labels(config: Config, name: str, table: NamedColumns) -> dict[str, np.ndarray]:
    """For each trait that has a term, the field of each row that records the trait."""
    within = str(config.relationships[name].within)
    users = {user: trait for user, trait in config.traits.items() if name in trait.random}
    return {
        user: _levels(config, trait.part_of or user, within, table) for user, trait in users.items()
    }


def _warn_of_no_layout(name: str, fields: Collection[str], table: NamedColumns) -> None:
    if fields:
        table.notes.append(
            f"{table.name}: the records of {listing(fields)} have no positions, or all the same, "
            f"so they get no effect of {name}."
        )


def _with_shared_fields(config: Config, name: str, table: NamedColumns) -> Config:
    """The config with a `members` table for a term, if some field has no positions, so no level."""
    directions = config.relationships[name].autoregressive or ()
    is_placed = np.any([~table.is_missing(column) for column in directions], axis=0)
    unplaced: set[str] = set()
    for fields in _field_labels(config, name, table).values():
        unplaced |= set(fields) - {"", *fields[is_placed]}
    if not unplaced:
        return config
    _warn_of_no_layout(name, sorted(unplaced), table)
    return config.model_copy(update={"members": config.members | {name: Members(columns=[name])}})


def _split_fields(config: Config, name: str, table: NamedColumns) -> Config:
    """The config with a term for each field, and `members` tables for the records outside each."""
    relationship = config.relationships[name]
    key = "relationships", name, "within"
    by_user = _field_labels(config, name, table)
    if not by_user:
        return config
    if any(name in config.traits[user].slopes for user in by_user):
        raise SettingError(key, "separate fields cannot have slopes, unless `shared` is true.")
    advice = "Set shared = true, so that all have one variance and the same correlations."
    levels_of = {
        user: _few_levels(labels, str(relationship.within), key, advice)
        for user, labels in by_user.items()
    }

    relationships = dict(config.relationships)
    del relationships[name]
    random = {other: tables for other, tables in config.priors.random.items() if other != name}
    members = dict(config.members)
    levels = list(dict.fromkeys(level for of_user in levels_of.values() for level in of_user))
    for level in levels:
        rows = np.any([labels == level for labels in by_user.values()], axis=0)
        if field := _field(relationship, level, table.rows(rows)):
            term = f"{name}_{level}"
            relationships[term] = field
            members[term] = Members(columns=[term])
            if name in config.priors.random:
                random.setdefault(term, config.priors.random[name])
    without_layout = [level for level in levels if f"{name}_{level}" not in relationships]
    if without_layout == levels:
        raise SettingError(key, "no field has records at two positions.")
    _warn_of_no_layout(name, without_layout, table)

    traits = dict(config.traits)
    for user, user_levels in levels_of.items():
        terms = [f"{name}_{level}" for level in user_levels if level not in without_layout]
        others = [column for column in traits[user].random if column != name]
        traits[user] = traits[user].model_copy(update={"random": [*others, *terms]})
    changes = {"traits": traits, "relationships": relationships, "members": members}
    return config.model_copy(update=changes).with_keys("priors", random=random)


def _field(settings: RelationshipFile, level: str, table: NamedColumns) -> RelationshipFile | None:
    """The table of one field, with the directions along which its rows differ, if there are any."""
    directions = settings.autoregressive or []
    kept = [len(set(table.factor(column)) - {""}) > 1 for column in directions]
    if not any(kept):
        return None
    varying = list(compress(directions, kept))
    if not all(kept):
        text = f"{table.name}: the field {level} is one strip, along {varying[0]!r} only."
        table.notes.append(Note(text))
    held = settings.correlations and list(compress(settings.correlations, kept))
    changes = {"field": level, "autoregressive": varying, "correlations": held}
    return settings.model_copy(update=changes)

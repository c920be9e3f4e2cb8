"""Which columns of the records a model reads, and as what."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass

from pedigibbs.errors import InputError, SettingError
from pedigibbs.modelling.records.covariates import Part, parse
from pedigibbs.reading.config import Members, Trait
from pedigibbs.reading.pedigrees.parent_levels import names_parents


@dataclass(frozen=True)
class Columns:
    """The columns of one trait. Of the id columns, only the `animal` must be known on each record.

    Attributes:
        animal: The column of the recorded animal itself, in an animal model.
        parents: The id columns in which an unknown animal gets a stand-in.
        members: The columns of `members` tables, in which a blank is no member at all.
        genetic: The id columns whose animals belong in the pedigree.
        inbred: The id columns whose inbreeding is a covariate.
        levels: Factors, and random columns that hold no parents.
        covariates: The numeric columns under covariates and slopes.
        numbers: Other numeric columns that every record needs.
        formulas: The parts of each covariate and slope.
    """

    animal: str | None
    parents: list[str]
    members: list[str]
    genetic: list[str]
    inbred: list[str]
    levels: list[str]
    covariates: list[str]
    numbers: list[str]
    formulas: dict[str, list[Part]]

    @staticmethod
    def of(
        name: str,
        trait: Trait,
        members: Mapping[str, Members],
        classes: str | None,
        table: Container[str],
    ) -> "Columns":
        """The columns of a trait, as far as their names and roles tell."""

        def spread(sources: Iterable[str]) -> list[str]:
            return [column for source in sources for column in id_columns(source, members)]

        formulas = _formulas(name, trait, table)
        parts = [part for formula in formulas.values() for part in formula]

        random = [column for column in trait.random if column not in (*members, trait.direct)]
        parents = [column for column in _given(trait.sire, trait.maternal) if column not in members]
        parents += filter(names_parents, random)
        sources = [*trait.genetic.values(), *trait.random]
        shared = [source for source in sources if source in members]

        levels = list(trait.fixed)
        levels += [column for column in random if column not in (*parents, trait.social)]
        levels += [part.column for part in parts if part.function == "factor"]
        levels += _given(classes)
        return Columns(
            animal=None if trait.direct in members else trait.direct,
            parents=parents,
            members=spread([*shared, *_given(trait.social)]),
            genetic=spread(trait.genetic.values()),
            inbred=[part.column for part in parts if part.function == "inbreeding"],
            levels=levels,
            covariates=[part.column for part in parts if part.is_numeric],
            numbers=_given(trait.weights, trait.auxiliary_column),
            formulas=formulas,
        )

    @staticmethod
    def of_all(traits: list["Columns"]) -> "Columns":
        """The columns that any of some traits has, once each. The `animal` is the first such."""
        return Columns(
            animal=next((trait.animal for trait in traits if trait.animal), None),
            parents=_union(trait.parents for trait in traits),
            members=_union(trait.members for trait in traits),
            genetic=_union(trait.genetic for trait in traits),
            inbred=_union(trait.inbred for trait in traits),
            levels=_union(trait.levels for trait in traits),
            covariates=_union(trait.covariates for trait in traits),
            numbers=_union(trait.numbers for trait in traits),
            formulas={text: parts for trait in traits for text, parts in trait.formulas.items()},
        )


def _formulas(name: str, trait: Trait, table: Container[str]) -> dict[str, list[Part]]:
    slopes = [text for texts in trait.slopes.values() for text in texts]
    formulas: dict[str, list[Part]] = {}
    for key, texts in (("covariates", trait.covariates), ("slopes", slopes)):
        try:
            formulas |= {text: parse(text, table) for text in texts}
        except InputError as error:
            raise SettingError(("traits", name, key), str(error)) from None
    return formulas


def _given(*columns: str | None) -> list[str]:
    return [column for column in columns if column]


def _union(lists: Iterable[list[str]]) -> list[str]:
    return list(dict.fromkeys(column for columns in lists for column in columns))


def id_columns(source: str, members: Mapping[str, Members]) -> list[str]:
    """The columns behind a role or a random effect: those of its `members` table, or its own."""
    return members[source].columns if source in members else [source]

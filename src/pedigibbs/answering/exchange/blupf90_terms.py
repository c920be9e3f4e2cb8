"""The effects of a parameter file as the terms of a config."""

from typing import Any, NamedTuple

from pedigibbs.answering.exchange.blupf90_effects import Effect, Fields, RandomGroup
from pedigibbs.answering.exchange.covariances import Covariances, Row
from pedigibbs.answering.exchange.keywords import Entry

_FIELD_NAMES = {"direct": "animal", "sire": "sire", "maternal": "dam", "social": "mate"}
_ROLE_ORDER = {"maternal": 1, "social": 2}


class _Source(NamedTuple):
    """The fields that name a record's levels, and those that weight them if each has its own."""

    levels: tuple[int, ...]
    weights: tuple[int, ...]
    of_dam: bool


class Terms:
    """Builds the tables of the traits, effect by effect.

    A field is named after its first use, or else after its position.

    Attributes:
        combined: The fields that COMBINE joins into each new one.
        covariances: Those of each term, under "genetic" or a random column.
    """

    def __init__(self, traits: Entry, combined: dict[int, list[int]], notes: list[str]) -> None:
        self.combined = combined
        self.notes = notes
        self.names: dict[int, str] = {}
        self.traits: dict[str, dict[str, Any]] = {}
        self.members: dict[str, dict[str, list[str]]] = {}
        self.covariances: dict[str, Covariances] = {}
        self._related: list[str] = []
        if 0 in traits.integers():
            raise traits.fault("each trait needs a field.")
        for number, position in enumerate(traits.integers(), 1):
            name = f"trait_{number}"
            column = self.column(position, name)
            self.traits[name] = {} if column == name else {"column": column}

    def column(self, position: int, name: str | None = None) -> str:
        """The name of a field, which takes `name` if it has none yet and that is free."""
        if position in self.combined:
            return ":".join(map(self.column, self.combined[position]))
        if not name or name in self.names.values():
            name = f"field_{position}"
        return self.names.setdefault(position, name)

    def columns(self) -> list[str]:
        """The names of all fields up to the last that is used."""
        positions = range(1, max(self.names) + 1)
        return [self.names.get(position, f"field_{position}") for position in positions]

    def add_fixed(self, effect: Effect) -> None:
        """Add a factor, a covariate, or a covariate nested in a factor."""
        for table, fields in zip(self.traits.values(), effect.fields, strict=True):
            if len(fields) > 1:
                raise effect.entry.fault(
                    "an effect with 0 levels shares the equations of the next one, and only "
                    "random effects can here. Make it random, or give it its own number of levels "
                    "if it is meant to be a separate effect."
                )
            for level, covariate in fields:
                if covariate:
                    nest = f"factor({self.column(level)}):" if level else ""
                    _append(table, "covariates", nest + self.column(covariate))
                else:
                    _append(table, "fixed", self.column(level))

    def add_random(self, group: RandomGroup) -> list[str]:
        """Add correlated effects to the traits in which they vary, and give their terms' names."""
        is_genetic = group.kind != "diagonal"
        roles = self._genetic_roles(group) if is_genetic else [""] * len(group.effects)
        rows: list[Row | None] = []
        for effect, role in zip(group.effects, roles, strict=True):
            for trait, fields in zip(self.traits, effect.fields, strict=True):
                rows.append(self._row(effect, fields, role, trait) if fields else None)
        _refuse_unclear_rows([row for row in rows if row], group.section.entry)
        covariances = Covariances.read(group.covariances, rows, self.notes)
        if not is_genetic:
            return self._add_diagonal(group, covariances)
        if not covariances.rows:
            return []
        self.covariances["genetic"] = covariances
        return ["genetic"]

    def _add_diagonal(self, group: RandomGroup, covariances: Covariances) -> list[str]:
        """Add a term for each field of a group that has no pedigree, and give those fields."""
        columns = list(dict.fromkeys(row.column for row in covariances.rows))
        for column in columns:
            term = covariances.part([row for row in covariances.rows if row.column == column])
            if covariances.links(term.rows):
                raise group.section.entry.fault(
                    "diagonal effects on different fields cannot be correlated here. "
                    "Set their covariances to 0."
                )
            if column in self.covariances and (group.has_matrix or column in self._related):
                raise group.section.entry.fault(
                    "a field with a matrix can have no other such effect. Copy the field."
                )
            if earlier := self.covariances.get(column):
                if set(earlier.rows) & set(term.rows):
                    self.notes.append(
                        f"Two random effects of one trait share the levels of {column}, "
                        "so no data can separate them. "
                        "They become one, with the sum of their (co)variances."
                    )
                term += earlier
            self.covariances[column] = term
        if group.has_matrix:
            self._related += columns
        return columns

    def _genetic_roles(self, group: RandomGroup) -> list[str]:
        """The role of each effect. Effects on the same fields have the same one.

        After the first role, an effect is social if its fields share equations, and else maternal.
        """
        first = "sire" if group.kind == "sire" else "direct"
        taken: dict[str, set[_Source]] = {}
        roles = []
        for effect in group.effects:
            sources = {_source(effect, fields) for fields in effect.fields if fields}
            shared = any(len(source.levels) > 1 or source.weights for source in sources)
            preferred = [first, "social", "maternal"] if shared else [first, "maternal", "social"]
            fitting = [role for role in taken if taken[role] & sources]
            fitting += [role for role in preferred if role not in taken]
            if not fitting:
                raise effect.entry.fault(
                    "a pedigree serves three sets of fields at most: direct, maternal and social."
                )
            taken.setdefault(fitting[0], set()).update(sources)
            roles.append(fitting[0])
        return roles

    def _row(self, effect: Effect, fields: tuple[Fields, ...], role: str, trait: str) -> Row:
        source = _source(effect, fields)
        if 0 in source.levels:
            raise effect.entry.fault("a random covariate must be nested in a field of levels.")
        if 0 in source.weights:
            raise effect.entry.fault(
                "fields that share equations must all be cross, or all be nested covariates. "
                "Nest a field of ones in the one that is cross."
            )
        if source.of_dam:
            column = "dam"
        elif len(source.levels) == 1:
            column = self.column(source.levels[0], _FIELD_NAMES.get(role))
        else:
            column = self._members(source)
        covariate = fields[0].covariate
        slope = self.column(covariate) if covariate and not source.weights else ""
        return Row(role or column, slope, trait, column)

    def _members(self, source: _Source) -> str:
        """The name of the `members` table for several fields. It is added if it is new."""
        table = {"columns": [self.column(position) for position in source.levels]}
        if source.weights:
            table["weights"] = [self.column(position) for position in source.weights]
        known = (name for name, other in self.members.items() if other == table)
        name = next(known, f"members_{len(self.members) + 1}")
        self.members[name] = table
        return name

    def finish(self) -> dict[str, Covariances]:
        """Add the random effects to their traits, and give each term's covariances in order."""
        for key, covariances in self.covariances.items():
            for row in covariances.rows:
                table = self.traits[row.trait]
                if key == "genetic":
                    table[row.role] = row.column
                else:
                    _append(table, "random", row.column)
                if row.slope:
                    _append(table.setdefault("slopes", {}), row.role, row.slope)
                    if row._replace(slope="") not in covariances.rows:
                        _append(table, "slopes_only", row.role)
        used = {row.column for covariances in self.covariances.values() for row in covariances.rows}
        self.members = {name: table for name, table in self.members.items() if name in used}
        return {
            key: one.part(sorted(one.rows, key=self._place))
            for key, one in self.covariances.items()
        }

    def _place(self, row: Row) -> tuple[bool, int, int]:
        """A sort key that puts intercepts before slopes, and then goes by role and by trait."""
        role = _ROLE_ORDER.get(row.role, 0)
        return bool(row.slope), role, list(self.traits).index(row.trait)


def _refuse_unclear_rows(rows: list[Row], entry: Entry) -> None:
    if len({(row.role, row.slope, row.trait) for row in rows}) < len(rows):
        raise entry.fault(
            "two of these effects have the same fields, so no data can separate them."
        )
    effects = {(row.role, row.trait) for row in rows}
    with_columns = {(row.role, row.trait, row.column) for row in rows}
    if len(with_columns) > len(effects):
        raise entry.fault(
            "an effect's slopes must be nested in the same field as the effect itself."
        )


def _source(effect: Effect, fields: tuple[Fields, ...]) -> _Source:
    levels, covariates = zip(*fields, strict=True)
    return _Source(levels, covariates if len(set(covariates)) > 1 else (), effect.of_dam)


def _append(table: dict[str, Any], key: str, name: str) -> None:
    if name not in table.setdefault(key, []):
        table[key].append(name)

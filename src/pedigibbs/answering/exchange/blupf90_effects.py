"""The effects of a parameter file, in one form for RENUMF90's keywords and for BLUPF90's own."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pedigibbs.answering.exchange.keywords import Entry

_PEDIGREE_TYPES = ("add_animal", "add_sire", "add_an_upg", "add_an_upginb")
_USER_TYPES = ("user_file", "user_file_inv")


class Fields(NamedTuple):
    """Where a record has an effect's level, and the covariate that multiplies it. 0 is none."""

    level: int
    covariate: int = 0


@dataclass(frozen=True)
class Effect:
    """One effect of a parameter file, fixed or random.

    For each trait, `fields` are those that share its equations. A trait that lacks it has none.
    """

    entry: Entry
    fields: list[tuple[Fields, ...]]
    of_dam: bool = False
    """Whether the level is the dam of the animal that the field names."""


@dataclass
class Section:
    """A keyword that starts a part of the file, and the keywords that follow it."""

    entry: Entry
    details: dict[str, Entry] = field(default_factory=dict)

    def detail(self, keyword: str) -> Entry:
        """The entry of a keyword in this section. Its absence is refused."""
        if keyword not in self.details:
            raise self.entry.fault(f"this effect needs {keyword}.")
        return self.details[keyword]


@dataclass(frozen=True)
class RandomGroup:
    """Correlated random effects. `kind` is "animal", "sire" or "diagonal"."""

    section: Section
    kind: str
    effects: list[Effect]
    covariances: Entry | None

    @property
    def has_matrix(self) -> bool:
        """Whether the group's relationships are in a file of the user's."""
        entry = self.section.details.get("RANDOM_TYPE")
        return entry is not None and entry.word() in _USER_TYPES


def sections(entries: list[Entry], keyword: str) -> list[Section]:
    """The parts of a file that start with some keyword."""
    found: list[Section] = []
    for entry in entries:
        if entry.keyword == keyword:
            found.append(Section(entry))
        elif found:
            found[-1].details[entry.keyword] = entry
    return found


def renumf90_effects(entries: list[Entry], traits: int) -> list[Effect | RandomGroup]:
    """The fixed effects and random groups of a parameter file of RENUMF90."""
    found: list[Effect | RandomGroup] = []
    for section in sections(entries, "EFFECT"):
        nested = section.details.get("NESTED")
        nests = nested.integers(nested.words[:traits], traits) if nested else [0] * traits
        effect = _effect(section.entry, traits, nests, has_levels=False)
        if "FIXED_REGRESSION" in section.details:
            if "RANDOM" in section.details:
                raise section.details["FIXED_REGRESSION"].fault(
                    "this effect is RANDOM. Write RANDOM_REGRESSION, or remove RANDOM."
                )
            found += _regressions(section, effect, "FIXED_REGRESSION")
        elif "RANDOM" in section.details:
            found += _renumf90_groups(section, effect)
        elif "RANDOM_REGRESSION" in section.details:
            raise section.details["RANDOM_REGRESSION"].fault(
                "this needs RANDOM above it. For a fixed effect, write FIXED_REGRESSION."
            )
        elif "RR_POSITION" in section.details:
            raise section.details["RR_POSITION"].fault("this needs FIXED_REGRESSION above it.")
        else:
            found.append(effect)
    return found


def _renumf90_groups(section: Section, effect: Effect) -> list[RandomGroup]:
    """The group of a RANDOM effect, and then those of its permanent environments."""
    details = section.details
    kind = section.detail("RANDOM").word()
    has_slopes = details.keys() & {"RANDOM_REGRESSION", "RR_POSITION"}
    direct = _regressions(section, effect, "RANDOM_REGRESSION") if has_slopes else [effect]
    if kind.startswith("diag"):
        return [RandomGroup(section, "diagonal", direct, details.get("(CO)VARIANCES"))]
    if kind not in ("animal", "sire"):
        raise section.detail("RANDOM").fault(f"the type {kind} is not supported.")
    optional = details["OPTIONAL"].words if "OPTIONAL" in details else []
    extras = {word.lower() for word in optional}
    supported = {"pe"} if kind == "sire" else {"pe", "mat", "mpe"}
    if stray := extras - supported:
        raise details["OPTIONAL"].fault(f"{stray.pop()} is not supported.")

    maternal = [replace(one, of_dam=True) for one in direct]
    genetic = direct + maternal if "mat" in extras else direct
    groups = [RandomGroup(section, kind, genetic, details.get("(CO)VARIANCES"))]
    if "pe" in extras:
        groups.append(RandomGroup(section, "diagonal", direct, details.get("(CO)VARIANCES_PE")))
    if "mpe" in extras:
        groups.append(RandomGroup(section, "diagonal", maternal, details.get("(CO)VARIANCES_MPE")))
    return groups


def _regressions(section: Section, effect: Effect, keyword: str) -> list[Effect]:
    """A slope on each field of RR_POSITION, in place of the effect itself."""
    kind = section.detail(keyword)
    if kind.word() != "data":
        instead = 'slopes such as "legendre(column,2)"'
        if keyword == "FIXED_REGRESSION":
            instead = 'a covariate such as "factor(herd):legendre(column,2)"'
        raise kind.fault(
            f"the type {kind.word()} is not supported. Put the covariates in the data, "
            f"or import without it and add {instead}."
        )
    if any(one.covariate for fields in effect.fields for one in fields):
        raise kind.fault("this needs an effect of the type cross.")
    slopes = []
    for position in section.detail("RR_POSITION").integers():
        by_trait = [tuple(Fields(one.level, position) for one in field) for field in effect.fields]
        slopes.append(replace(effect, fields=by_trait))
    return slopes


def blupf90_effects(entries: list[Entry], traits: int) -> list[Effect | RandomGroup]:
    """The fixed effects and random groups of a parameter file of BLUPF90 itself."""
    listed = next(entry for entry in entries if entry.keyword == "EFFECTS")
    effects, owners = _numbered_effects(listed, traits)
    groups = []
    has_genetic = any(
        entry.keyword == "RANDOM_TYPE" and entry.word() in _PEDIGREE_TYPES for entry in entries
    )
    for section in sections(entries, "RANDOM_GROUP"):
        numbers = list(dict.fromkeys(owners.get(number, 0) for number in section.entry.integers()))
        if not set(numbers) <= effects.keys():
            raise section.entry.fault(
                "this names an effect that is not listed, or is random already."
            )
        word = section.detail("RANDOM_TYPE").word()
        if word.startswith("diag"):
            kind = "diagonal"
        elif word in _PEDIGREE_TYPES:
            kind = "sire" if word == "add_sire" else "animal"
        elif word in _USER_TYPES:
            # The first matrix is the genetic one, unless there is a pedigree.
            kind = "diagonal" if has_genetic else "animal"
            has_genetic = True
        else:
            raise section.detail("RANDOM_TYPE").fault(f"{word} is not supported.")
        correlated = [effects.pop(number) for number in numbers]
        groups.append(RandomGroup(section, kind, correlated, section.details.get("(CO)VARIANCES")))
    # Genetic effects come first, so that their fields are named "animal" and "dam".
    return [*effects.values(), *sorted(groups, key=lambda group: group.kind == "diagonal")]


def _numbered_effects(listed: Entry, traits: int) -> tuple[dict[int, Effect], dict[int, int]]:
    """The effects by number, and for each number that of the effect whose equations it has.

    An effect with 0 levels shares the equations of the next.
    """
    effects: dict[int, Effect] = {}
    owners: dict[int, int] = {}
    waiting: list[Effect] = []
    for number, row in enumerate(listed.by_row(), 1):
        # A row has a position for each trait, the number of levels, the type, and any nesting.
        after = row.words[traits + 2 :]
        nested = after and after[0].isdigit() and row.words[traits + 1].lower().startswith("cov")
        nests = row.integers(after[:traits], least=traits) if nested else [0] * traits
        waiting.append(_effect(row, traits, nests, has_levels=True))
        levels = int(row.words[traits])
        if levels:
            shared = [
                tuple(one for effect in waiting for one in effect.fields[trait])
                for trait in range(traits)
            ]
            effects[number] = Effect(waiting[0].entry, shared)
            owners |= {number - back: number for back in range(len(waiting))}
            waiting = []
    if waiting:
        raise waiting[-1].entry.fault(
            "an effect with 0 levels shares the equations of the next, and none follows."
        )
    return effects, owners


def _effect(entry: Entry, traits: int, nests: list[int], has_levels: bool) -> Effect:
    """Read a position for each trait, in BLUPF90's own files a number of levels, and the type."""
    count = traits + 1 if has_levels else traits
    kind = entry.words[count].lower() if len(entry.words) > count else ""
    if not kind.startswith(("cross", "cov")):
        expected = f"{traits} positions" if traits > 1 else f"{traits} position"
        if has_levels:
            expected += ", a number of levels"
        raise entry.fault(f"expected {expected}, then cross or cov.")
    positions = entry.integers(entry.words[:count])[:traits]
    if not any(positions):
        raise entry.fault("no trait has this effect.")
    if kind.startswith("cross") and any(nests):
        raise entry.fault("only an effect of the type cov can be NESTED.")
    fields: list[tuple[Fields, ...]] = []
    for position, nest in zip(positions, nests, strict=True):
        if not position:
            fields.append(())
        elif kind.startswith("cov"):
            fields.append((Fields(level=nest, covariate=position),))
        else:
            fields.append((Fields(level=position),))
    return Effect(entry, fields)

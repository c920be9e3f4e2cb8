"""What each key of a config needs in order to take effect. One that is set in vain is named.

Every key has a line in `USES`, which a test enforces. A key counts as set if it differs from its
default, since a stored config and a `Config` spell out all keys.
"""

from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

from pedigibbs.errors import listing
from pedigibbs.messages import Note
from pedigibbs.modelling.model.relationship import OfAnimals
from pedigibbs.modelling.problem import Problem
from pedigibbs.reading.config import Config
from pedigibbs.reading.inputs.rows import is_text
from pedigibbs.registry import RELATIONSHIPS

Key = tuple[str, ...]


class Use(NamedTuple):
    """The condition under which a config key takes effect: in words, and as a test."""

    needs: str
    applies: Callable[[Problem, Key], object]


def _pedigree_is_read(problem: Problem, key: Key) -> bool:
    config, records = problem.config, problem.records
    kinds = [
        RELATIONSHIPS[settings.kind] for settings in config.relationships.values() if settings.kind
    ]
    relates_animals = records.pedigree and "genetic" not in config.relationships
    relates_animals = relates_animals or any(issubclass(kind, OfAnimals) for kind in kinds)
    supplies_dams = any(
        column not in records.table for column in records.labels if ":" not in column
    )
    return bool(
        relates_animals or supplies_dams or records.covariates.inbreeding or config.response
    )


def _source(problem: Problem, key: Key) -> Any:
    """The file or frame that a key of some format table describes."""
    role = key[1].removesuffix("_format") if key[0] == "data" else ".".join(key[:2])
    return problem.config.sources().get(role)


def _is_file(problem: Problem, key: Key) -> bool:
    return isinstance(_source(problem, key), str | Path)


def _is_workbook(problem: Problem, key: Key) -> bool:
    return _is_file(problem, key) and Path(_source(problem, key)).suffix.lower().startswith(".xls")


def _is_of_plain_text(problem: Problem, key: Key) -> bool:
    path = Path(_source(problem, key)) if _is_file(problem, key) else None
    return bool(path and path.is_file() and is_text(path))


def _is_member(problem: Problem, key: Key) -> bool:
    traits = problem.config.traits.values()
    return any(key[1] in (*trait.genetic.values(), *trait.random) for trait in traits)


def _has_threshold_trait(problem: Problem, key: Key) -> bool:
    return any(family.scale_noise() is not None for family in problem.model.families)


def _has_gblup(problem: Problem, key: Key) -> bool:
    return bool(problem.markers and problem.genetic.distribution.normal)


def _is_blended(problem: Problem, key: Key) -> bool:
    blends = (related.markers.blend for related in problem.related.values() if related.markers)
    return problem.config.genomic.blend in blends


def _has_improper_prior(problem: Problem, key: Key) -> bool:
    return any(stated.block.prior.impropriety(0, False) for stated in problem.priors)


def _prior_applies(problem: Problem, key: Key) -> bool:
    """Whether a table of priors breaks sticks. The urn has no use for a `truncation`."""
    return all(stated.table.method != "urn" for stated in problem.priors if stated.key == key[:-1])


ALWAYS = Use("nothing", lambda problem, key: True)
"""For a key that every model uses, or that is refused where it does not apply."""
_PEDIGREE = Use("data.pedigree", lambda problem, key: problem.records.pedigree_file)
_GENOTYPES = Use(
    "data.genotypes",
    lambda problem, key: any(related.markers for related in problem.related.values()),
)
_BOTH = Use(
    "both data.genotypes and data.pedigree",
    lambda problem, key: problem.markers and problem.records.pedigree_file,
)
_TEXT = Use("a file of text", _is_of_plain_text)

USES = {
    "data.pedigree": Use(
        "a genetic effect that no matrix relates, or dominance", _pedigree_is_read
    ),
    "data.pedigree_columns": _PEDIGREE,
    "data.pedigree_rule": _PEDIGREE,
    "data.ignore_inbreeding": _PEDIGREE,
    "data.selfing": _PEDIGREE,
    "*format.sheet": Use("a workbook", _is_workbook),
    "*format.separator": _TEXT,
    "*format.widths": _TEXT,
    "*format.encoding": Use(
        "a file of text", lambda *given: _is_file(*given) and not _is_workbook(*given)
    ),
    "*format.header": Use("a file", _is_file),
    "*format.*": Use("a file or a frame", lambda *given: _source(*given) is not None),
    "data.records": ALWAYS,
    "data.genotypes": ALWAYS,
    "data.individual": ALWAYS,
    "data.missing": ALWAYS,
    "data.drop_incomplete": ALWAYS,
    "data.subset.*": ALWAYS,
    "traits.*": ALWAYS,
    "residuals.*": ALWAYS,
    "members.*": Use("a trait that names it as an effect", _is_member),
    "genetic_groups.*": ALWAYS,
    "genomic.tune": _BOTH,
    "genomic.max_conflicts": _BOTH,
    "genomic.sex_chromosomes": _BOTH,
    "genomic.rank": Use("genotypes for the genetic term, under a normal prior", _has_gblup),
    "genomic.blend": Use("data.genotypes, and under a mixture also data.pedigree", _is_blended),
    "genomic.*": _GENOTYPES,
    "relationships.*.field": Use(
        "`within`", lambda problem, key: problem.config.relationships[key[1]].within
    ),
    "relationships.*": ALWAYS,
    "priors.fixed_effects.*": Use(
        "a binary, ordinal or binomial trait. For other traits, use priors.effects",
        _has_threshold_trait,
    ),
    "priors.allow_improper": Use("an improper prior", _has_improper_prior),
    "priors.*.truncation": Use("sticks in place of the urn", _prior_applies),
    "priors.*": ALWAYS,
    "sampler.max_draws": Use(
        "an automatic length, without sampler.draws",
        lambda problem, key: not problem.config.sampler.draws,
    ),
    "sampler.interweave": Use(
        "the Gibbs kernel", lambda problem, key: problem.config.sampler.kernel in ("auto", "gibbs")
    ),
    "sampler.*": ALWAYS,
    "output.top": Use("a genetic effect", lambda problem, key: problem.records.pedigree),
    "output.*": ALWAYS,
    "response.*": ALWAYS,
    "contrasts.*": ALWAYS,
    "derived.*": ALWAYS,
    "means.*": ALWAYS,
    "g_matrix.*": ALWAYS,
    "coupling.*": ALWAYS,
    "validation.*": ALWAYS,
    "power.*": ALWAYS,
    "executor.*": ALWAYS,
}
"""The first pattern that fits a dotted key counts."""

COMMANDS = {
    "coupling.*": {"couple"},
    "validation.*": {"validate"},
    "power.*": {"power"},
    "executor.*": {"power"},
    "sampler.memory_gb": {"fit", "solve", "validate", "couple", "benchmark", "power"},
    "sampler.kernel": {"fit", "validate", "couple", "benchmark"},
    "sampler.*": {"fit", "validate", "couple", "benchmark", "power"},
    "output.pointwise": {"fit"},
    "g_matrix.*": {"fit"},
    "output.top": {"fit"},
    "output.report": {"fit", "solve", "validate"},
    "output.base.*": {"fit", "solve"},
    "means.*": {"fit", "solve"},
}
"""The keys that only some commands read. One config may well serve several."""


def use_of(key: Key, table: dict[str, Any] = USES) -> Any:
    """The entry of a table of patterns for a key, or None."""
    fitting = (entry for pattern, entry in table.items() if fnmatchcase(".".join(key), pattern))
    return next(fitting, None)


def set_keys(value: Any, key: Key = (), default: Any = None) -> Iterator[Key]:
    """The keys, in a value under some `key`, that do not have their defaults."""
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        for name, inner in value:
            yield from set_keys(
                inner, (*key, name), fields[name].default if name in fields else None
            )
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield from set_keys(inner, (*key, name))
    elif isinstance(value, list) and value and isinstance(value[0], BaseModel):
        for table in value:
            yield from set_keys(table, key)
    elif hasattr(value, "columns") or value != default:  # A data frame is always set.
        yield key


def unused_keys(problem: Problem) -> Iterator[str]:
    """Warnings of the keys that are set in vain, grouped by what they would need."""
    by_need: dict[str, list[str]] = {}
    for key in set_keys(problem.config):
        if not (use := use_of(key) or ALWAYS).applies(problem, key):
            by_need.setdefault(use.needs, []).append(".".join(key))
    for need, keys in by_need.items():
        distinct = list(dict.fromkeys(keys))
        verbs = "have no effect. They need" if distinct[1:] else "has no effect. It needs"
        yield f"{listing(distinct, len(distinct))} {verbs} {need}."


def keys_of_other_commands(config: Config, command: str) -> Iterator[str]:
    """A note of the keys that a command does not read."""
    commands = {".".join(key): use_of(key, COMMANDS) for key in set_keys(config)}
    if unread := [key for key, readers in commands.items() if readers and command not in readers]:
        yield Note(f"`{command}` does not use {listing(unread, len(unread))}.")

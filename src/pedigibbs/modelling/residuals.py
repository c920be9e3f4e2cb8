"""A model's residuals: weights, classes, patterns, and covariances that nothing informs."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from pedigibbs.errors import InputError, SettingError, counted
from pedigibbs.messages import Recurring, RecurringNote
from pedigibbs.modelling.layout import Matrix
from pedigibbs.modelling.records.records import Records
from pedigibbs.reading.config import Prior, Trait
from pedigibbs.reading.inputs.tables import sorted_levels
from pedigibbs.registry import FAMILIES

MOST_CLASSES = 1000
FEWEST_IN_A_CLASS = 3
_IF_PAIRED = "If an individual has them on separate rows, set data.individual."


@dataclass(frozen=True)
class ResidualDesign:
    """What `Model` holds of the residuals, with their matrices.

    Attributes:
        root_weights: For each trait that has weights, the roots of those over their mean.
    """

    matrices: list[Matrix]
    root_weights: list[np.ndarray | None]
    patterns: np.ndarray
    pattern: np.ndarray
    pattern_class: np.ndarray


def build_residuals(
    traits: Mapping[str, Trait], column: str | None, records: Records, sampled: bool
) -> ResidualDesign:
    """The design of the residuals, with any classes in `column`.

    A class needs several records only if its covariances are `sampled`.
    """
    observed = records.observed
    root_weights: list[np.ndarray | None] = [None] * len(traits)
    scales = [1.0] * len(traits)
    for index, (trait, seen) in enumerate(zip(traits.values(), observed, strict=True)):
        if trait.weights:
            weights = np.where(seen, records.of_trait(index).numbers[trait.weights], 0)
            scales[index] = float(np.sqrt(weights[seen].mean()))
            root_weights[index] = np.sqrt(weights) / scales[index]

    classes = np.zeros(observed.shape[1], int)
    names = np.array([""], object)
    if column:
        classes, names = sorted_levels(records.labels[column])
        if len(names) > MOST_CLASSES:
            cause = f"{column!r} has {len(names):,} levels, and {MOST_CLASSES:,} is the limit."
            raise SettingError(("residuals", "classes"), cause)
        if sampled:
            _refuse_small_classes(list(traits), column, records, classes, names)
    matrices = [
        Matrix(
            key=("residual",),
            roles=("residual",) * len(traits),
            traits=tuple(range(len(traits))),
            levels=int(size),
            scales=tuple(scales) if any(trait.weights for trait in traits.values()) else (),
            residual_class=name,
        )
        for name, size in zip(names, np.bincount(classes), strict=True)
    ]
    return ResidualDesign(matrices, root_weights, *find_patterns(observed, classes))


def _refuse_small_classes(
    traits: list[str], column: str, records: Records, classes: np.ndarray, names: np.ndarray
) -> None:
    for trait, seen in zip(traits, records.observed, strict=True):
        sizes = np.bincount(classes[seen])
        small = np.flatnonzero((sizes > 0) & (sizes < FEWEST_IN_A_CLASS))
        if len(small):
            place = records.table.at(np.flatnonzero(seen & (classes == small[0])))
            raise InputError(
                f"{place}: the class {names[small[0]]!r} of {column!r} has "
                f"{counted(sizes[small[0]], 'record')} of {trait}, too few for a variance. "
                f"A class needs {FEWEST_IN_A_CLASS}: merge it with another."
            )


def find_patterns(observed: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, ...]:
    """`Model.patterns`, `pattern` and `pattern_class`. An empty record in front gives pattern 0."""
    observed = np.pad(observed, ((0, 0), (1, 0)))
    classes = np.append(0, classes)
    pattern = classes
    for row in observed:
        _, pattern = np.unique(2 * pattern + row, return_inverse=True)
    _, firsts = np.unique(pattern, return_index=True)
    return observed[:, firsts].astype(float), pattern[1:], classes[firsts]


def part_unlinked(
    tables: list[Prior], traits: Mapping[str, Trait], observed: np.ndarray, notes: list[str]
) -> list[Prior]:
    """The residual's priors, with zeros where no record informs a covariance. It warns of those.

    The default prior holds them at zero. So does any without `groups`, if traits were made by `by`.
    """
    firsts = [trait.part_of is None for trait in traits.values()]
    names = np.array(list(traits))[firsts]
    together = observed[firsts].astype(float) @ observed[firsts].T > 0
    count, component = connected_components(together)
    has_levels = any(trait.level_of for trait in traits.values())
    parted = count > 1 and (has_levels or not tables)
    if parted:
        parts = [names[component == label].tolist() for label in range(count)]
        tables = [
            table.model_copy(update={"groups": table.groups or parts})
            for table in tables or [Prior()]
        ]
    groups = []
    for table in tables or [Prior()]:
        groups += table.groups or [list(names)]
    for first, second in combinations(range(len(names)), 2):
        if together[first, second]:
            continue
        pair = f"{names[first]} and {names[second]}"
        text = f"No record has both {pair}, so their residual covariance is not identified."
        if any(names[first] in group and names[second] in group for group in groups):
            text += " It shows only its prior; priors.residual.groups can hold it at zero."
            notes.append(Recurring(text, "unlinked and free", pair))
        elif parted and not has_levels:
            text += f" It is held at zero. {_IF_PAIRED}"
            notes.append(RecurringNote(text, "unlinked and held", pair))
    return tables


def with_held_residuals(
    tables: list[Prior], traits: Mapping[str, Trait], is_default: bool
) -> list[Prior]:
    """The residual's priors, with a fixed one for each trait whose family holds that variance.

    A table of the user's that covers such a trait counts in its place.
    """
    held = {name: FAMILIES[trait.family].held_residual for name, trait in traits.items()}
    held = {name: variance for name, variance in held.items() if variance}
    if not held or not all(table.groups for table in tables):
        return tables
    if is_default:  # Then `part_unlinked` has made one table, or none.
        groups = [group for table in tables for group in table.groups or ()]
        groups = [[name for name in group if name not in held] for group in groups]
        tables = [Prior(groups=list(filter(None, groups)))] if any(groups) else []
    covered = {word for table in tables for group in table.groups or () for word in group}
    return tables + [
        Prior(family="fixed", value=[[variance]], groups=[[name]])
        for name, variance in held.items()
        if covered.isdisjoint([name, f"residual.{name}", "residual"])
    ]

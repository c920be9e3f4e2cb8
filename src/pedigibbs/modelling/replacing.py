"""A problem with other values in its records. It keeps the design, the units and the priors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pedigibbs.modelling.effects.fixed import on_fewer_records
from pedigibbs.modelling.model.family import TraitColumns
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.residuals import find_patterns
from pedigibbs.registry import FAMILIES


def with_values(
    problem: Problem, values: np.ndarray, columns: Sequence[Mapping[str, np.ndarray]]
) -> Problem:
    """Put in other `values`, as `Records.read` has them, and any `columns` that go with a trait.

    Raises:
        InputError: A family cannot take them, as when a class has no record.
    """
    model, records = problem.model, problem.records
    scaled, observed = np.zeros(values.shape), model.observed > 0
    families, fixed = list(model.families), list(problem.fixed)
    for trait in model.trait_families:
        name = problem.layout.traits[trait]
        settings, real = problem.config.traits[name], records.of_trait(trait)
        table = real.table
        for key, labels in columns[trait].items():
            table = table.with_ids(getattr(settings, key), labels)
        kind, read = FAMILIES[settings.family], values[trait]
        auxiliary = kind.read_auxiliary(
            TraitColumns(name, settings, table, read, records.levels[trait], real.numbers, [])
        )
        guess = np.nan_to_num(problem.in_model_units(trait, kind.guess(read, auxiliary)))
        families[trait] = kind.of(read, auxiliary, guess)
        seen = np.isfinite(read) & kind.informative(read)
        if (seen != observed[trait]).any():
            fixed[trait] = on_fewer_records(name, fixed[trait], fixed[trait].design, seen)
        scaled[trait], observed[trait] = guess * seen, seen

    model = replace(model, records=scaled, families=tuple(families))
    if (observed != model.observed).any():  # As it is under a hurdle.
        patterns, pattern, classes = find_patterns(observed, model.pattern_class[model.pattern])
        designs = tuple(effects.design for effects in fixed)
        model = replace(
            model, patterns=patterns, pattern=pattern, pattern_class=classes, fixed=designs
        )
    return replace(problem, model=model, fixed=fixed)

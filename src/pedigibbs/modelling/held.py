"""`priors.from_run`: a config with every covariance and correlation held at an earlier estimate.

The estimates are written into the config as `fixed` priors, so a stored run no longer needs the
earlier one. Parameters are matched by name.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from pedigibbs.errors import InputError, SettingError, listing
from pedigibbs.messages import Note
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.model.distributions import EffectDistribution
from pedigibbs.modelling.model.relationship import Parametric
from pedigibbs.reading.config import Config, Prior, Trait
from pedigibbs.reading.inputs.estimates import EarlierEstimates, read_estimates
from pedigibbs.registry import PRIORS, RELATIONSHIPS

_KEY = "priors", "from_run"
_LEAST_EIGENVALUE = 1e-8
"""Of a matrix of correlations. An estimate on the boundary may lose its last one to rounding."""
_KEYS_THAT_SET_A_SCALE: dict[str, tuple[str, ...]] = {
    "traits": ("family", "transform"),
    "relationships": ("kind", "autoregressive"),
}
"""A variance means something else if one of these differs."""


def named_estimates(config: Config, notes: list[str]) -> EarlierEstimates | None:
    """The estimates in the folder that `priors.from_run` names, if it is set."""
    if config.priors.from_run is None:
        return None
    try:
        earlier = read_estimates(Path(config.priors.from_run))
    except InputError as error:
        raise SettingError(_KEY, str(error)) from None
    tables = _prior_tables(config.plain())
    if any(issubclass(PRIORS[table["family"]], EffectDistribution) for table in tables.values()):
        cause = "this holds the covariances of normal effects, and some priors here are not normal."
        raise SettingError(_KEY, cause)
    text = f"Every covariance is held at its estimate in {earlier.name}"
    notes.append(Note(f"{text}, in place of {listing(tables)}." if tables else f"{text}."))
    if not earlier.info["converged"]:
        notes.append(f"{earlier.name} did not converge, so its estimates may be off.")
    return earlier


def _prior_tables(config: Mapping[str, Any]) -> dict[str, Any]:
    """The last table under each key of `priors` that has any, in a plain config."""
    priors = config["priors"]
    by_key = {"genetic": priors["genetic"], "residual": priors["residual"]}
    by_key |= {f"random.{column}": tables for column, tables in priors["random"].items()}
    return {f"priors.{key}": tables[-1] for key, tables in by_key.items() if tables}


def with_held_correlations(config: Config, earlier: EarlierEstimates) -> Config:
    """Hold the parameters of each relationship, such as the correlations in a field."""
    _refuse(earlier, list(_differences_of_scale(config.plain(), earlier.info["config"])))
    relationships = dict(config.relationships)
    for name, table in config.relationships.items():
        kind = RELATIONSHIPS[table.kind] if table.kind else None
        if kind is None or not issubclass(kind, Parametric):
            continue
        if not kind.held_by:
            raise SettingError(_KEY, f"the parameters of {kind.title} cannot be held.")
        parameters = kind.held_names(name, table)
        if all(parameter in earlier.values for parameter in parameters):
            values = [earlier.values[parameter] for parameter in parameters]
            relationships[name] = table.model_copy(update={kind.held_by: values})
    return config.model_copy(update={"relationships": relationships})


def _differences_of_scale(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> Iterator[str]:
    """How two plain configs differ in what their variances are variances of."""
    pairs: dict[str, tuple[Any, Any, tuple[str, ...]]]
    pairs = {"residuals": (ours["residuals"], theirs["residuals"], ("distribution",))}
    for section, keys in _KEYS_THAT_SET_A_SCALE.items():
        here, there = ours[section], theirs.get(section, {})
        names = here.keys() & there.keys() if section == "traits" else here.keys() | there.keys()
        for name in sorted(names):
            pairs[f"{section}.{name}"] = here.get(name, {}), there.get(name, {}), keys
    for table, (here, there, keys) in pairs.items():
        for key in keys:
            unset = Trait().family if key == "family" else None  # Version 0.1 had only one.
            if (our := here.get(key)) != (their := there.get(key, unset)):
                yield f"{table}.{key} is {our or 'unset'} here and {their or 'unset'} there"
    for key, table in _prior_tables(theirs).items():
        if issubclass(PRIORS[table["family"]], EffectDistribution):
            yield f"{key} has effects that are not normal there"


def with_held_covariances(config: Config, layout: Layout, earlier: EarlierEstimates) -> Config:
    """Replace the prior of every covariance matrix by a `fixed` one, at the earlier estimate."""
    _refuse(earlier, list(_differences_of_terms(layout, earlier)))
    tables: dict[tuple[str, ...], list[Prior]] = {}
    for index, matrix in enumerate(layout.matrices):
        tables.setdefault(matrix.key, []).append(_held_table(layout, index, earlier))
    return config.with_keys(
        "priors",
        from_run=None,
        genetic=tables.pop(("genetic",), []),
        residual=tables.pop(("residual",)),
        random={column: listed for (_, column), listed in tables.items()},
    )


def _rows_to_hold(layout: Layout, index: int) -> list[int]:
    """A matrix's rows, but for the residuals of second predictors, which no prior sets."""
    matrix = layout.matrices[index]
    skipped = layout.seconds if matrix.is_residual else ()
    return [row for row in range(len(matrix.roles)) if row not in skipped]


def _differences_of_terms(layout: Layout, earlier: EarlierEstimates) -> Iterator[str]:
    ours, needed = [], []
    for index, matrix in enumerate(layout.matrices):
        ours += [layout.entry_name(index, row, row) for row in range(len(matrix.roles))]
        needed += [layout.entry_name(index, row, row) for row in _rows_to_hold(layout, index)]
    if lacking := [name for name in needed if name not in earlier.values]:
        yield f"the run lacks {listing(lacking)}"
    theirs = (name for name in earlier.values if name.startswith("var("))
    surplus = [name for name in theirs if not (name in ours or name.startswith("var(phenotypic."))]
    if surplus:
        yield f"the model lacks {listing(surplus)}"


def _refuse(earlier: EarlierEstimates, differences: list[str]) -> None:
    if differences:
        cause = f"this model does not match {earlier.name}: {'; '.join(differences)}."
        raise SettingError(_KEY, cause)


def _held_table(layout: Layout, index: int, earlier: EarlierEstimates) -> Prior:
    """One matrix's `fixed` prior. A covariance that the run does not report was held at zero."""
    rows = _rows_to_hold(layout, index)
    value = np.zeros((len(rows), len(rows)))
    for (at, row), (other_at, other) in combinations_with_replacement(enumerate(rows), 2):
        names = layout.entry_name(index, row, other), layout.entry_name(index, other, row)
        found = (earlier.values[name] for name in names if name in earlier.values)
        value[at, other_at] = value[other_at, at] = next(found, 0.0)
    count, group = connected_components(value != 0)
    effects = np.array(layout.effects(index))[rows]
    residual_class = layout.matrices[index].residual_class
    table = {
        "family": "fixed",
        "value": _positive_definite(value).tolist(),
        "groups": [effects[group == number].tolist() for number in range(count)],
        "classes": [residual_class] if residual_class else None,
    }
    return Prior.model_validate(table)


def _positive_definite(covariance: np.ndarray) -> np.ndarray:
    """The matrix, with its correlations shrunk just enough if it is all but singular."""
    variances = np.diag(covariance)
    lowest = np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))[0]
    shrinkage = max(_LEAST_EIGENVALUE - lowest, 0)
    return covariance + shrinkage * (np.diag(variances) - covariance)

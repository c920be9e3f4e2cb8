"""The model behind a simulated programme: as a config, and as its parameters' true values."""

from typing import Any

import numpy as np
import pandas as pd

from pedigibbs.answering.simulation.recording import RecordSet
from pedigibbs.answering.simulation.records import (
    family_parameters,
    observed_heritability,
    second_predictor_of,
)
from pedigibbs.modelling.components.covariances.fixed import Fixed
from pedigibbs.modelling.layout import Layout, Matrix
from pedigibbs.modelling.model.blocks import Block
from pedigibbs.modelling.model.family import Family
from pedigibbs.modelling.model.model import Model
from pedigibbs.reading.config.programme import GeneticRow, Programme, SimulatedTrait
from pedigibbs.registry import FAMILIES

GROUPS = ("native", "immigrant")
_INBREEDING = "inbreeding(animal)"
_DIRECTIONS = ("row", "column")
_TERMS_OF_ALL_TRAITS = {"animal": "permanent", "dominance": "dominance", "plot": "plot"}
"""The key in `covariances` of each such term."""
_SEX_CODES = {"males": "M", "females": "F"}


def matching_analysis(programme: Programme) -> dict[str, Any]:
    """The tables of the model that generates a programme's records, all but `data`."""
    traits = programme.traits
    population = programme.population
    tables: dict[str, Any] = {"traits": {}, "relationships": {}}
    for name, trait in traits.items():
        table = _trait_table(name, trait, programme)
        if trait.part_of:
            del table["family"]
            tables["traits"][trait.part_of][name.removeprefix(f"{trait.part_of}_")] = table
        else:
            tables["traits"][name] = table
    if programme.covariances.dominance:
        tables["relationships"]["dominance"] = {"kind": "dominance", "column": "animal"}
    if programme.field:
        tables["relationships"]["plot"] = {"autoregressive": list(_DIRECTIONS)}
    if population.mates:
        tables["members"] = {"mates": {"columns": population.mates}}
    if population.immigrants:
        tables["genetic_groups"] = {"names": list(GROUPS)}
    if programme.covariances.residual_classes:
        tables["residuals"] = {"classes": "class"}
    tables["priors"] = _held_residuals(programme)
    kept = [f"{_INBREEDING}.{name}" for name, trait in traits.items() if trait.inbreeding]
    if kept := [*kept, *_known_intercepts(programme)]:
        tables["output"] = {"keep": kept}
    return {name: table for name, table in tables.items() if table}


def _held_residuals(programme: Programme) -> dict[str, Any]:
    """The priors that hold a residual variance at its truth, where the family cannot tell it."""
    variances = zip(
        programme.traits.items(), programme.residual_covariance().diagonal(), strict=True
    )
    tables = [
        {"family": "fixed", "value": float(variance), "groups": [[name]]}
        for (name, trait), variance in variances
        if FAMILIES[trait.family].held_residual
    ]
    return {"residual": tables} if tables else {}


def _known_intercepts(programme: Programme) -> dict[str, float]:
    """The true intercepts of the zero parts that have no other fixed effect."""
    return {
        f"intercept.{name}": trait.mean
        for name, trait in programme.traits.items()
        if trait.part_of and trait.categorical and not (trait.male or trait.group_sd)
    }


def _trait_table(name: str, trait: SimulatedTrait, programme: Programme) -> dict[str, Any]:
    table: dict[str, Any] = {"fixed": [], "direct": "animal"}
    if trait.group_sd or trait.herd_sd or trait.trend:
        table["fixed"].append("group")
    if trait.male and trait.recorded == "all":
        table["fixed"].append("sex")
    if trait.maternal:
        table["maternal"] = "dam"
    if trait.social:
        table["social"] = "mates"
    if trait.maternal and programme.covariances.dam:
        table["random"] = ["dam"]
    for term, key in _TERMS_OF_ALL_TRAITS.items():
        if getattr(programme.covariances, key):
            table.setdefault("random", []).append(term)
    if trait.slope:
        table["covariates"] = ["x"]
    if trait.inbreeding:
        table.setdefault("covariates", []).append(_INBREEDING)
    if trait.slope:
        table["slopes"] = {"direct": ["x"]}
    if trait.column:
        table["column"] = trait.column
    if trait.column and trait.recorded != "all":
        table["subset"] = {"sex": {"values": [_SEX_CODES[trait.recorded]]}}
    family = FAMILIES[trait.family]
    if not family.continuous:
        table["family"] = trait.family
    return table | family.analysis_keys(name, trait)


def true_covariance(programme: Programme, matrix: Matrix) -> np.ndarray:
    """The true value of one covariance matrix of `matching_analysis`, in the user's units."""
    term = matrix.key[-1]
    if not matrix.is_residual:
        return np.array(getattr(programme.covariances, _TERMS_OF_ALL_TRAITS.get(term, term)))
    value = programme.residual_covariance()
    if not matrix.residual_class:
        return value
    scales = programme.residual_scales()[:, int(matrix.residual_class) - 1]
    return value * np.outer(scales, scales)


def true_parameters(programme: Programme, records: pd.DataFrame, made: RecordSet) -> pd.DataFrame:
    """Each parameter's true value, under the name that an analysis of the `records` gives it."""
    traits = programme.traits
    predictors = made.predictors
    seen = np.isfinite(made.values)
    matrices = _matrices(programme, records, seen)
    true = [true_covariance(programme, matrix) for matrix in matrices]
    seconds = tuple(at for at in range(len(traits)) if at not in programme.firsts)
    second_predictors = {at: second_predictor_of([*traits.values()][at], 1) for at in seconds}
    # A residual variance is the mean over the records.
    spreads = np.ones(len(traits))
    for at, second in second_predictors.items():
        each = second.spread_of_first(made.values[at, seen[at]])
        spreads[Model.first_of(at)] = np.sqrt(np.mean(np.square(each)))
    true[-1] = true[-1] * np.outer(spreads, spreads)
    blocks = [
        Block(prior=Fixed(value), matrix=index, members=tuple(range(len(value))), trait=0)
        for index, value in enumerate(true)
    ]
    layout = Layout(
        traits=tuple(traits),
        scales=(1.0,) * len(traits),
        matrices=tuple(matrices),
        seconds=seconds,
        unrecorded=tuple(at for at in seconds if not isinstance(second_predictors[at], Family)),
    )
    named = {name: float(value) for name, value in layout.parameters(blocks, true).items()}

    suffixes = [matrices[index].suffix for index in layout.residuals]
    for (name, trait), row, mask in zip(traits.items(), predictors, seen, strict=True):
        family = FAMILIES[trait.family]
        if not (family.continuous or family.second or trait.part_of) and mask.any():
            for suffix in suffixes:
                latent = named[f"h2({name}){suffix}"]
                variance = named[f"var(phenotypic.{name}){suffix}"]
                observed = observed_heritability(trait, latent, variance, row[mask])
                named[f"h2_observed({name}){suffix}"] = observed
        named |= family_parameters(name, trait)
        if trait.inbreeding:
            named[f"{_INBREEDING}.{name}"] = trait.inbreeding
    named |= _known_intercepts(programme)
    if programme.field:
        correlations = zip(_DIRECTIONS, programme.field.correlations, strict=True)
        named |= {f"rho(plot)[{direction}]": value for direction, value in correlations}
    if programme.population.immigrants:
        named |= _immigrant_effects(programme)
    return pd.DataFrame({"parameter": list(named), "value": list(named.values())})


def _immigrant_effects(programme: Programme) -> dict[str, float]:
    """The true effects of the immigrants' group. Only direct ones can differ from the natives'."""
    _, group = GROUPS
    traits = list(programme.traits.items())
    named = {}
    for row in programme.genetic_rows():
        name, trait = traits[row.trait]
        if row.name == "direct":
            named[f"genetic_group.{name}[{group}]"] = trait.immigrant
        else:
            named[f"genetic_group:{row.name}.{name}[{group}]"] = 0.0
    return named


def _matrices(programme: Programme, records: pd.DataFrame, seen: np.ndarray) -> list[Matrix]:
    """The covariance matrices of the matching analysis. Their numbers of levels play no part."""
    covariances = programme.covariances
    rows = programme.genetic_rows()
    all_traits = tuple(range(len(programme.traits)))

    def plain(key: tuple[str, ...], traits: tuple[int, ...], residual_class: str = "") -> Matrix:
        roles = (key[-1],) * len(traits)
        return Matrix(key, roles, traits, levels=0, residual_class=residual_class)

    genetic = Matrix(
        key=("genetic",),
        roles=tuple(row.role for row in rows),
        traits=tuple(row.trait for row in rows),
        levels=0,
        slopes=tuple(row.slope for row in rows),
        moments=_moments(programme, records, seen),
    )
    matrices = [genetic]
    if covariances.dam:
        maternal = tuple(row.trait for row in rows if row.role == "maternal")
        matrices.append(plain(("random", "dam"), maternal))
    for term, key in _TERMS_OF_ALL_TRAITS.items():
        if getattr(covariances, key):
            matrices.append(plain(("random", term), all_traits))
    classes = [str(number + 1) for number in range(len(covariances.residual_classes))] or [""]
    return matrices + [plain(("residual",), all_traits, name) for name in classes]


def _moments(
    programme: Programme, records: pd.DataFrame, seen: np.ndarray
) -> tuple[tuple[float, ...], ...]:
    """`Matrix.moments` of the genetic effects. Pen mates count as unrelated, as in an analysis."""
    rows = programme.genetic_rows()
    mates = (records[programme.population.mates] > 0).sum(axis=1).to_numpy()

    def loading(row: GeneticRow) -> np.ndarray:
        return records["x"].to_numpy() if row.slope else np.ones(len(records))

    def moment(first: GeneticRow, second: GeneticRow) -> float:
        same_role = first.role == second.role
        related = 1.0 if same_role else 0.5  # An animal and its dam are related by a half.
        used = seen[[first.trait, second.trait]].any(axis=0)
        if not used.any():
            return related
        if "social" in (first.role, second.role):
            related = mates if same_role else 0
        return float((related * loading(first) * loading(second))[used].mean())

    return tuple(tuple(moment(first, second) for second in rows) for first in rows)

"""What the animals of a simulated programme are selected on, and how they replace the parents."""

import numpy as np
import pandas as pd

from pedigibbs.answering.simulation.animals import Animals
from pedigibbs.answering.simulation.recording import RecordSet
from pedigibbs.answering.simulation.true_model import matching_analysis, true_covariance
from pedigibbs.errors import InputError, counted
from pedigibbs.modelling.assembly import build_problem
from pedigibbs.modelling.model.model import Variation
from pedigibbs.reading.config import Config
from pedigibbs.reading.config.programme import Programme

_BLUP_TOLERANCE = 1e-6


def phenotypic_deviations(animals: Animals, records: RecordSet) -> np.ndarray:
    """Each animal's mean deviation from its year, herd and sex, or else 0, (traits, animals)."""
    table = pd.DataFrame(records.values.T)
    recorded = records.animals
    contemporaries = [animals.born[recorded], animals.herd[recorded], animals.male[recorded]]
    deviations = table - table.groupby(contemporaries).transform("mean")
    by_animal = deviations.groupby(recorded).mean()
    return by_animal.reindex(range(len(animals))).fillna(0).to_numpy().T


def blup(programme: Programme, records: pd.DataFrame, pedigree: pd.DataFrame) -> np.ndarray:
    """Direct breeding values under the true model, with their groups' shares, (traits, animals)."""
    config = {"data": {"records": records, "pedigree": pedigree}} | matching_analysis(programme)
    try:
        problem = build_problem(Config.model_validate(config))
    except InputError:
        raise InputError(
            f"selection.method: year {pedigree['born'].max()} ends with "
            f"{counted(len(records), 'record')}, too few for BLUP. "
            'Use more dams, fewer herds, or "phenotype".'
        ) from None
    layout = problem.layout
    true = [true_covariance(programme, matrix) for matrix in layout.matrices]
    covariances = layout.in_model_units(true)
    solution = problem.equations.solve(Variation(covariances), tolerance=_BLUP_TOLERANCE)[0]
    genetic = problem.genetic_part(solution) * layout.row_units(layout.genetic)[:, None]

    # The direct effects are the first rows, and any genetic groups are the first levels.
    animals = problem.records.pedigree
    assert animals is not None
    direct = genetic[: len(layout.traits), -len(animals) :]
    return direct[:, np.argsort(animals.ids.astype(int))]


def replace_eldest(
    parents: np.ndarray, candidates: np.ndarray, share: float, merit: np.ndarray
) -> np.ndarray:
    """The parents after a `share` of them, who stand first, give way to the best candidates."""
    count = min(round(share * len(parents)), len(candidates))
    best = candidates[np.argsort(-merit[candidates])[:count]]
    return np.concatenate([parents[count:], best])

"""`check` and `pedigree`: read and describe, and sample nothing."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pedigibbs.answering.results.describe import describe, describe_pedigree
from pedigibbs.answering.results.prior_draws import implied_priors
from pedigibbs.errors import InputError
from pedigibbs.messages import tell
from pedigibbs.modelling.problem import Problem
from pedigibbs.reading.config import Data, Sampler
from pedigibbs.reading.inputs.loading import Overrides, Source, load_config, override, validate
from pedigibbs.reading.pedigrees.reading import read_pedigree
from pedigibbs.sampling.kernels import KERNELS
from pedigibbs.sampling.runs.choice import kernel_options
from pedigibbs.sampling.runs.files import write_table
from pedigibbs.sampling.runs.folder import Destination
from pedigibbs.sampling.runs.resources import Footprint, batch_size
from pedigibbs.verbs.reading import read_problem, refuse_huge_files

_PEDIGREE_FILES = ("pedigree.csv", "ainverse.csv")


def check(
    config: Source,
    *,
    records: Any = None,
    pedigree: Any = None,
    genotypes: Any = None,
    set: Overrides = (),
) -> dict[str, pd.DataFrame]:
    """Read everything that `fit` would, and describe it.

    Returns:
        The tables "pedigree", "traits", "levels", "priors", "implied priors" and "notes".
        Others come where they apply, such as "Gibbs moves".
    """
    problem = read_problem(load_config(config, set, records, pedigree, genotypes=genotypes), config)
    # This refuses a model that will not fit.
    batch_size(problem, Footprint.of(problem), gains_by_vmap=False)
    tables = {name: pd.DataFrame(rows) for name, rows in describe(problem).items()}
    tables["implied priors"] = implied_priors(problem.priors, problem.layout)
    if problem.config.sampler.kernel in ("auto", "gibbs"):
        tables["Gibbs moves"] = _gibbs_moves(problem)
    return tables | {"notes": pd.DataFrame({"note": problem.notes})}


def _gibbs_moves(problem: Problem) -> pd.DataFrame:
    """A row for each move that the model gets, and for each that it just misses."""
    layout = problem.layout
    rows = [
        {
            "move": move.title,
            "term": "" if move.term is None else layout.matrices[move.term].key[-1],
            "trait": "" if move.trait is None else layout.traits[move.trait],
            "missed because": move.obstacle,
        }
        for move in KERNELS["gibbs"].moves(problem.model, kernel_options(problem))
    ]
    return pd.DataFrame(rows)


@dataclass(frozen=True, repr=False)
class Relationships:
    """A checked pedigree.

    Attributes:
        animals: The columns animal, sire, dam and inbreeding, with parents before their offspring.
        inverse: A⁻¹, in the order of `animals`.
        summary: Counts and inbreeding, in one row.
    """

    animals: pd.DataFrame
    inverse: sp.csr_array
    summary: pd.DataFrame


def pedigree(
    source: Any, out: str | Path | None = None, *, set: Overrides = (), force: bool = False
) -> Relationships:
    """Order a pedigree, and work out its inbreeding and A⁻¹.

    Args:
        source: A file, or a pandas or polars frame.
        out: A folder for `pedigree.csv` and `ainverse.csv`.
        set: Keys of a config's `data` table, such as `{"data.pedigree_rule":
            "sire_maternal_grandsire"}`.
        force: Replace those files if they exist.
    """
    settings = override({"data": {}}, set)
    if stray := [key for key in settings if key != "data"]:
        raise InputError(f"A pedigree takes only keys that start with `data.`, not {stray[0]!r}.")
    data = validate(Data, settings["data"] | {"pedigree": source}, settings)
    destination = Destination.of(out, _PEDIGREE_FILES, force, [source])
    refuse_huge_files(data, Sampler())
    notes: list[str] = []
    found = read_pedigree(data, notes).pedigree
    found.refuse_singular()
    tell(notes)
    summary = pd.DataFrame([describe_pedigree(found)])
    result = Relationships(found.frame(), found.inverse_relationship(), summary)
    if destination:
        lower = sp.csr_array(sp.tril(result.inverse)).tocoo()
        entries = pd.DataFrame(
            {"row": found.ids[lower.row], "column": found.ids[lower.col], "value": lower.data}
        )
        frames = result.animals, entries[np.abs(lower.data) > 0]
        with destination.claimed() as folder:
            for name, frame in zip(_PEDIGREE_FILES, frames, strict=True):
                write_table(folder / name, frame, digits=15)
    return result

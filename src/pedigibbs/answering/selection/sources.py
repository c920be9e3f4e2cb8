"""The two places that candidates come from: a run, or a pedigree with another program's values."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import pandas as pd

from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.solving import Solution
from pedigibbs.answering.results.whole_draws import Posterior
from pedigibbs.answering.selection.candidates import Pool
from pedigibbs.answering.selection.kinship import Kinship, MatrixKinship, PedigreeKinship
from pedigibbs.answering.selection.merit import Merit, PosteriorMerit
from pedigibbs.errors import SettingError
from pedigibbs.machine.memory import usable_memory
from pedigibbs.modelling.records.subsets import AnimalRows, animal_tables
from pedigibbs.reading.config import Output
from pedigibbs.reading.config.selecting import Selecting
from pedigibbs.reading.genotypes.genotypes import refuse_huge_relationship
from pedigibbs.reading.pedigrees.pedigree import Pedigree
from pedigibbs.reading.pedigrees.reading import read_pedigree

_RELATIONSHIPS = "plan", "relationships"


class Population(ABC):
    """The animals that may be candidates.

    Attributes:
        known: Their ids.
        tables: Those that have further columns on them.
        top: The default share of the candidates that count as the best.
    """

    known: np.ndarray
    tables: list[AnimalRows]
    pedigree: Pedigree | None
    top: float = Output().top

    @abstractmethod
    def merit(self, pool: Pool, settings: Selecting) -> Merit:
        """The candidates' values."""

    def kinship(self, ids: np.ndarray, kind: str | None) -> Kinship:
        """The relationships among some animals, of the `kind` that `plan.relationships` names."""
        if kind == "genomic":
            raise SettingError(_RELATIONSHIPS, "genomic kinship needs a run with genotypes.")
        if self.pedigree is None:
            raise SettingError(_RELATIONSHIPS, "the run had no pedigree.")
        pedigree = self.pedigree.with_founders(ids[self.pedigree.find(ids) < 0])
        if pedigree.ignore_inbreeding:
            pedigree = replace(pedigree, ignore_inbreeding=False)
        return PedigreeKinship(pedigree, pedigree.find(ids))


class OfPedigree(Population):
    """The animals of a pedigree, whose values are columns of the candidates."""

    def __init__(self, settings: Selecting, notes: list[str]) -> None:
        data = settings.source.data()
        file = read_pedigree(data, notes)
        self.pedigree = file.pedigree
        self.known = file.pedigree.ids
        self.tables = [AnimalRows.of_pedigree(file, data, notes)]

    def merit(self, pool: Pool, settings: Selecting) -> Merit:
        return Merit.of_columns(pool, settings.index)


class OfRun(Population):
    """The animals that have breeding values in the results of a `fit` or a `solve`."""

    def __init__(self, results: Run | Solution, posterior: Posterior, notes: list[str]) -> None:
        self._results, self._posterior = results, posterior
        problem = posterior.problem
        if not problem.layout.has_genetic:
            cause = "this run has no genetic effect. Name the candidates' column as `direct`."
            raise SettingError(("source", "run"), cause)
        if not results.info["converged"]:
            notes.append("The run did not converge, so its breeding values may be off.")
        file = problem.records.pedigree_file
        self.pedigree = file.pedigree if file else None
        self.known = pd.unique(results.breeding_values["animal"].to_numpy(object))
        self.tables = animal_tables(problem.config, problem.records, notes)
        self.top = problem.config.output.top

    def merit(self, pool: Pool, settings: Selecting) -> Merit:
        values, draws = self._results.breeding_values, settings.source.draws
        return PosteriorMerit.of(pool, settings.index, values, self._posterior, draws)

    def kinship(self, ids: np.ndarray, kind: str | None) -> Kinship:
        related = self._posterior.problem.related["genetic"]
        by_pedigree = kind == "pedigree" or (kind is None and self.pedigree is not None)
        if by_pedigree or not related.source:
            return super().kinship(ids, kind)
        memory = usable_memory(self._posterior.problem.config.sampler.memory_gb)
        refuse_huge_relationship(".".join(_RELATIONSHIPS), len(ids), memory)
        levels = pd.Index(related.levels[related.groups :], dtype=object).get_indexer(ids)
        return MatrixKinship(related.relationship, related.groups + levels, related.source)

"""Breeding programmes with overlapping generations and selection.

A feature that a programme does not use draws no random numbers, so a seed keeps its data as
features are added.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pedigibbs.answering.simulation.animals import (
    Animals,
    draw_environments,
    draw_normal,
    founders,
    inbreeding,
)
from pedigibbs.answering.simulation.genomes import Loci
from pedigibbs.answering.simulation.recording import Recorder
from pedigibbs.answering.simulation.selection import blup, phenotypic_deviations, replace_eldest
from pedigibbs.answering.simulation.true_model import GROUPS, true_parameters
from pedigibbs.errors import InputError
from pedigibbs.machine.compiling import single_threaded_lapack
from pedigibbs.reading.config import Data, Format
from pedigibbs.reading.config.programme import Programme
from pedigibbs.reading.inputs.named_columns import NamedColumns
from pedigibbs.reading.inputs.table_reading import read_table

_MATING_ATTEMPTS = 50
"""A dam of close kin gets this many new mates. With a single sire there may be no other choice."""
_TIE_BREAKER = 1e-9
"""Noise of this share of its spread is added to the merit."""


@dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated data. Frames have the columns of the files of the same names.

    With a genome, `genotypes` has a row of dosages for each genotyped animal, under its id.
    """

    records: pd.DataFrame
    pedigree: pd.DataFrame
    true_values: pd.DataFrame
    true_parameters: pd.DataFrame
    genotypes: pd.DataFrame | None = None
    marker_map: pd.DataFrame | None = None


class _Herd:
    """All animals and records so far. Its methods take and give animals by their positions."""

    def __init__(self, programme: Programme, rng: np.random.Generator) -> None:
        self.programme = programme
        self.rng = rng
        self.recorder = Recorder(programme, rng)
        population = programme.population
        base = np.arange(population.sires + population.dams)
        male = base < population.sires
        herd = base % population.herds
        genome = programme.acting_genome()
        self.loci = Loci.of(programme, genome, rng) if genome else None
        self.animals = founders(
            programme, self.loci, rng, male=male, herd=herd, year=0, immigrant=False
        )

    @property
    def male(self) -> np.ndarray:
        return self.animals.male

    def _add(self, new: Animals) -> np.ndarray:
        first = len(self.animals)
        self.animals = self.animals.followed_by(new)
        return np.arange(first, len(self.animals))

    def immigrate(self, dams: np.ndarray, year: int) -> np.ndarray:
        """The dams, after immigrants have taken the places of the eldest."""
        count = round(self.programme.population.immigrants * len(dams))
        if not count:
            return dams
        eldest, others = np.split(dams, [count])
        immigrants = founders(
            self.programme,
            self.loci,
            self.rng,
            male=self.male[eldest],
            herd=self.animals.herd[eldest],
            year=year - 1,
            immigrant=True,
        )
        return np.append(others, self._add(immigrants))

    def breed(self, sires: np.ndarray, dams: np.ndarray, year: int) -> np.ndarray:
        """Mate the parents, record their young, and give those."""
        population = self.programme.population
        rng = self.rng
        older = self.animals
        dams = dams[rng.random(len(dams)) < population.fertility]
        parents = np.repeat([self._mates(sires, dams), dams], population.litter_size, axis=1)
        _, dam = parents
        count = len(dam)
        male = rng.random(count) < 0.5
        if population.litter_males is not None:
            male = np.arange(count) % population.litter_size < population.litter_males

        haplotypes, genetic = self._inherit(parents)
        dominance = np.zeros((len(self.programme.traits), count))
        if self.loci and self.programme.covariances.dominance:
            dominance = self.loci.dominance_deviations(haplotypes)
        self.recorder.record(older, parents, male, genetic, dominance)
        young = Animals(
            parents=parents,
            born=np.full(count, year),
            male=male,
            herd=older.herd[dam],
            immigrant=np.full(count, False),
            genetic=genetic,
            environment=draw_environments(self.programme, count, rng),
            haplotypes=haplotypes,
        )
        return self._add(young)

    def _inherit(self, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The haplotypes and the genetic effects of some young."""
        older = self.animals
        if self.loci:
            haplotypes = self.loci.offspring(older.haplotypes, parents, self.rng)
            return haplotypes, self.loci.breeding_values(haplotypes)
        sire, dam = parents
        inbred = inbreeding(older.parents)
        mendelian_variance = 0.5 - (inbred[sire] + inbred[dam]) / 4
        deviations = draw_normal(self.programme.covariances.genetic, len(dam), self.rng)
        parent_average = (older.genetic[:, sire] + older.genetic[:, dam]) / 2
        return older.haplotypes[..., dam], parent_average + np.sqrt(mendelian_variance) * deviations

    def genotypes(self) -> dict[str, pd.DataFrame]:
        """The `genotypes` and the `marker_map`, if the programme has a genome."""
        if not (self.loci and self.programme.genome):
            return {}
        animals = self.animals
        ids = np.arange(1, len(animals) + 1)
        columns = {"animal": ids, "year": animals.born, "sex": np.where(animals.male, "M", "F")}
        table = read_table(pd.DataFrame(columns), "animals", Format(), (), notes=[])
        named = NamedColumns.of(table, Data(), notes=[])
        chosen = named.selected(self.programme.genome.genotyped, ("genome", "genotyped"))
        markers = self.loci.marker_map()
        dosages = self.loci.dosages(animals.haplotypes[..., chosen]).T
        genotypes = pd.DataFrame(dosages, pd.Index(ids[chosen], name="animal"), markers["marker"])
        return {"genotypes": genotypes, "marker_map": markers}

    def _mates(self, sires: np.ndarray, dams: np.ndarray) -> np.ndarray:
        """A sire for each dam, at random, though not her own sire or son."""
        home_matings = self.programme.population.home_matings
        mates = self.rng.choice(sires, len(dams))
        if home_matings:
            at_home = self.rng.random(len(dams)) < home_matings
            mates[at_home] = self._home_sires(sires, self.animals.herd[dams[at_home]])
        sire_of, dam_of = self.animals.parents
        for _ in range(_MATING_ATTEMPTS):
            close = (sire_of[dams] == mates) | (dam_of[mates] == dams)
            mates[close] = self.rng.choice(sires, close.sum())
        return mates

    def _home_sires(self, sires: np.ndarray, herds: np.ndarray) -> np.ndarray:
        """A sire for a dam in each of some herds. Sires are dealt to herds, or herds to sires."""
        count = self.programme.population.herds
        turns = self.rng.integers(max(len(sires) // count, 1), size=len(herds))
        return sires[(herds + count * turns) % len(sires)]

    def frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The records and the pedigree so far, as the user gets them."""
        animals = self.animals
        sire, dam = animals.parents + 1
        ids = {"animal": np.arange(1, len(animals) + 1), "sire": sire, "dam": dam}
        records = self._records_frame(ids)
        if self.programme.population.immigrants:
            origin = np.array(GROUPS)[animals.immigrant.astype(int)]
            for role in ("sire", "dam"):
                ids[role] = np.where(ids[role] > 0, ids[role].astype(str), origin)
        return records, pd.DataFrame(ids | {"born": animals.born})

    def _records_frame(self, ids: dict[str, np.ndarray]) -> pd.DataFrame:
        animals = self.animals
        places = zip(animals.herd, animals.born, strict=True)
        described = {
            "year": animals.born,
            "group": [f"h{herd + 1}y{year}" for herd, year in places],
            "sex": np.where(animals.male, "M", "F"),
        }
        records = self.recorder.so_far()
        of_animals = pd.DataFrame(ids | described).iloc[records.animals].reset_index(drop=True)

        traits: dict[str, np.ndarray] = {}
        for (name, trait), row in zip(self.programme.traits.items(), records.values, strict=True):
            if trait.part_of:
                continue
            column = trait.column or name  # Two traits may share one, each in its own sex.
            traits[column] = np.where(np.isnan(row), traits.get(column, np.nan), row)
        return pd.concat([of_animals, pd.DataFrame(records.columns | traits)], axis=1)

    def merit(self) -> np.ndarray:
        """The value on which each animal is selected. Ties are broken at random."""
        selection = self.programme.selection
        traits = list(self.programme.traits)
        if selection.method == "phenotype":
            values = phenotypic_deviations(self.animals, self.recorder.so_far())
        elif selection.method == "blup":
            values = blup(self.programme, *self.frames())
        else:
            values = np.zeros((len(traits), len(self.animals)))
        index = selection.index or {traits[0]: 1}
        merit = np.array([index.get(name, 0) for name in traits]) @ values
        return merit + _TIE_BREAKER * (merit.std() or 1) * self.rng.random(len(merit))

    def select(
        self, sires: np.ndarray, dams: np.ndarray, young: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next year's sires and dams."""
        population = self.programme.population
        merit = self.merit()
        males = young[self.male[young]]
        females = young[~self.male[young]]
        if self.programme.selection.sires_compete:
            sires = replace_eldest(sires, np.concatenate([sires, males]), share=1, merit=merit)
        else:
            sires = replace_eldest(sires, males, population.sire_replacement, merit)
        return sires, replace_eldest(dams, females, population.dam_replacement, merit)


@single_threaded_lapack()
def simulate_programme(programme: Programme, replicate: int = 0) -> Simulation:
    """Run a programme. Each `replicate` has its own stream of random numbers."""
    years = programme.population.years
    herd = _Herd(programme, np.random.default_rng([programme.seed, replicate]))
    sires = np.flatnonzero(herd.male)
    dams = np.flatnonzero(~herd.male)
    for year in range(1, years + 1):
        dams = herd.immigrate(dams, year)
        young = herd.breed(sires, dams, year)
        if year < years:
            sires, dams = herd.select(sires, dams, young)

    records, pedigree = herd.frames()
    if records.empty:
        raise InputError(
            "The programme gave no records. "
            "Check `dams`, `fertility`, `litter_males` and `recorded`."
        )
    return Simulation(
        records=records,
        pedigree=pedigree,
        true_values=_true_values(programme, pedigree["animal"], herd.animals.genetic),
        true_parameters=true_parameters(programme, records, herd.recorder.so_far()),
        **herd.genotypes(),
    )


def _true_values(programme: Programme, ids: pd.Series, genetic: np.ndarray) -> pd.DataFrame:
    traits = list(programme.traits)
    frames = []
    for row, values in zip(programme.genetic_rows(), genetic, strict=True):
        columns = {"animal": ids, "effect": row.name, "trait": traits[row.trait], "value": values}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)

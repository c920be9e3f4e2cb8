"""The animals of a simulated programme, with their true effects."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pedigibbs.answering.simulation.genomes import Loci
from pedigibbs.reading.config.programme import Programme
from pedigibbs.reading.pedigrees.pedigree import Pedigree, generations


@dataclass(frozen=True)
class Animals:
    """Arrays with animals on the last axis. An animal's id is its position plus one.

    Attributes:
        parents: The positions of sire and dam, or −1 where unknown, (2, animals).
        born: The year of birth.
        genetic: The effects of `Programme.genetic_rows`.
        environment: The permanent environment that it gives as a dam, for each maternal trait.
        haplotypes: As `Loci` has them. They are empty in a programme without a genome.
    """

    parents: np.ndarray
    born: np.ndarray
    male: np.ndarray
    herd: np.ndarray
    immigrant: np.ndarray
    genetic: np.ndarray
    environment: np.ndarray
    haplotypes: np.ndarray

    def __len__(self) -> int:
        return len(self.born)

    def followed_by(self, others: "Animals") -> "Animals":
        """These animals and then the `others`, as one set."""
        joined = {}
        for field in fields(self):
            both = [getattr(self, field.name), getattr(others, field.name)]
            joined[field.name] = np.concatenate(both, axis=-1)
        return Animals(**joined)


def inbreeding(parents: np.ndarray) -> np.ndarray:
    """The inbreeding of each animal, given the positions of its parents."""
    ids = np.arange(1, parents.shape[1] + 1)
    return Pedigree(ids, parents, generations(parents)).inbreeding


def draw_normal(covariance: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from N(0, covariance), (effects, count)."""
    return np.linalg.cholesky(covariance) @ rng.normal(size=(len(covariance), count))


def draw_environments(programme: Programme, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the permanent environments that new animals will give as dams, (traits, animals)."""
    if programme.covariances.dam:
        return draw_normal(programme.covariances.dam, count, rng)
    maternal = sum(trait.maternal for trait in programme.traits.values())
    return np.zeros((maternal, count))


def founders(
    programme: Programme,
    loci: Loci | None,
    rng: np.random.Generator,
    *,
    male: np.ndarray,
    herd: np.ndarray,
    year: int,
    immigrant: bool,
) -> Animals:
    """New animals with unknown parents. The direct effects of immigrants have their own mean."""
    count = len(male)
    if loci:
        haplotypes = loci.founders(count, rng)
        genetic = loci.breeding_values(haplotypes)
    else:
        haplotypes = np.zeros((2, 0, count), np.uint8)
        genetic = draw_normal(programme.covariances.genetic, count, rng)
    if immigrant:
        for direct, trait in zip(genetic, programme.traits.values(), strict=False):
            direct += trait.immigrant
    return Animals(
        parents=np.full((2, count), -1),
        born=np.full(count, year),
        male=male,
        herd=herd,
        immigrant=np.full(count, immigrant),
        genetic=genetic,
        environment=draw_environments(programme, count, rng),
        haplotypes=haplotypes,
    )

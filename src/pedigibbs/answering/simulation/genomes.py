"""Simulated genomes: markers, the loci among them that act on the traits, and meiosis.

Each chromosome is one Morgan long, with its markers evenly spaced. The founders' alleles are
independent, so markers tell of the loci through the families that share both.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pedigibbs.reading.config.programme import Genome, Programme

_FREQUENCIES = 0.05, 0.95
_BASES_A_CHROMOSOME = 100_000_000
_VALUES_AT_ONCE = 20_000_000


@dataclass(frozen=True)
class Loci:
    """The genome's constants. *Haplotypes* are packed bits, (2, markers / 8, animals).

    Attributes:
        chromosome: That of each marker, from 0.
        frequencies: That of each marker's counted allele among the founders.
        acting: The markers that are loci.
        additive: Their effects, for each row of the genetic covariances, (effects, loci).
        dominance: Their dominance effects on each trait, (traits, loci), if they have any.
    """

    chromosome: np.ndarray
    frequencies: np.ndarray
    acting: np.ndarray
    additive: np.ndarray
    dominance: np.ndarray | None

    @staticmethod
    def of(programme: Programme, genome: Genome, rng: np.random.Generator) -> "Loci":
        """Draw loci whose effects give the founders exactly the programme's covariances."""
        frequencies = rng.uniform(*_FREQUENCIES, genome.markers)
        acting = np.sort(rng.choice(genome.markers, genome.loci, replace=False))
        heterozygosity = 2 * frequencies[acting] * (1 - frequencies[acting])
        covariances = programme.covariances
        dominance = None
        if covariances.dominance:
            dominance = _effects(covariances.dominance, heterozygosity**2, rng)
        return Loci(
            chromosome=np.arange(genome.markers) * genome.chromosomes // genome.markers,
            frequencies=frequencies,
            acting=acting,
            additive=_effects(covariances.genetic, heterozygosity, rng),
            dominance=dominance,
        )

    def founders(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the haplotypes of `count` unrelated animals."""
        parts = []
        for some in self._batches(count):
            draws = rng.random((2, len(self.frequencies), len(some)), np.float32)
            parts.append(np.packbits(draws < self.frequencies[:, None], axis=1))
        return np.concatenate(parts, axis=-1)

    def offspring(
        self, haplotypes: np.ndarray, parents: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The haplotypes of young with some `parents`, (2, young)."""
        parts = []
        for some in self._batches(parents.shape[1]):
            gametes = [self._gametes(haplotypes[..., parent], rng) for parent in parents[:, some]]
            parts.append(np.stack(gametes))
        return np.concatenate(parts, axis=-1)

    def _batches(self, count: int) -> list[np.ndarray]:
        batches = 1 + count * len(self.frequencies) // _VALUES_AT_ONCE
        return np.array_split(np.arange(count), batches)

    def _gametes(self, haplotypes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        markers, count = len(self.frequencies), haplotypes.shape[-1]
        starts = np.flatnonzero(np.diff(self.chromosome, prepend=-1))
        switches = np.zeros((markers, count), np.uint8)
        switches[starts] = rng.integers(2, size=(len(starts), count))
        crossovers = rng.poisson(len(starts) * count)
        places = rng.integers(markers, size=crossovers), rng.integers(count, size=crossovers)
        np.bitwise_xor.at(switches, places, 1)
        from_second = np.packbits(np.bitwise_xor.accumulate(switches, axis=0), axis=0)
        return haplotypes[0] & ~from_second | haplotypes[1] & from_second

    def dosages(self, haplotypes: np.ndarray) -> np.ndarray:
        """The count of each marker's allele, (markers, animals)."""
        alleles = np.unpackbits(haplotypes, axis=1, count=len(self.frequencies))
        return alleles[0] + alleles[1]

    def _at_loci(self, haplotypes: np.ndarray) -> np.ndarray:
        """Each haplotype's alleles, less their frequencies, (2, loci, animals)."""
        shifts = (7 - self.acting % 8).astype(np.uint8)[:, None]
        alleles = haplotypes[:, self.acting // 8] >> shifts & 1
        return alleles - self.frequencies[self.acting, None]

    def breeding_values(self, haplotypes: np.ndarray) -> np.ndarray:
        """The sum of the additive effects of each animal's alleles, (effects, animals)."""
        return self.additive @ self._at_loci(haplotypes).sum(axis=0)

    def dominance_deviations(self, haplotypes: np.ndarray) -> np.ndarray:
        """Each animal's deviation, (traits, animals), with the codes −2q², 2pq and −2p²."""
        assert self.dominance is not None
        return self.dominance @ (-2 * self._at_loci(haplotypes).prod(axis=0))

    def marker_map(self) -> pd.DataFrame:
        """The name, chromosome and position of each marker."""
        first = np.searchsorted(self.chromosome, self.chromosome)
        sizes = np.bincount(self.chromosome)[self.chromosome]
        numbers = np.arange(len(self.chromosome))
        columns = {
            "marker": [f"m{number + 1}" for number in numbers],
            "chromosome": self.chromosome + 1,
            "position": 1 + (numbers - first) * _BASES_A_CHROMOSOME // sizes,
        }
        return pd.DataFrame(columns)


def _effects(
    covariance: list[list[float]], variances: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Normal effects a, for which a diag(`variances`) a′ is exactly the `covariance`."""
    draws = rng.normal(size=(len(covariance), len(variances)))
    whitened = np.linalg.solve(np.linalg.cholesky(draws * variances @ draws.T), draws)
    return np.linalg.cholesky(covariance) @ whitened

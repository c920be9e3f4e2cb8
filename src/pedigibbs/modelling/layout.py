"""Which effects each covariance matrix holds, and the named parameters that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from pedigibbs.modelling.model.blocks import Block

_RATIOS = {"direct": "h2", "sire": "h2", "maternal": "m2"}
_SIRE_SHARE = 0.25
"""A sire's effect on its offspring has this share of the additive variance."""


@dataclass(frozen=True)
class Matrix:
    """The rows of one covariance matrix.

    Attributes:
        key: The table of its prior under `priors`, such as ("random", "dam").
        roles: For each row: "direct", "sire", "maternal", "social", "residual" or a random column.
        traits: For each row, the position of its trait.
        levels: The number of levels, or of records for the residual.
        slopes: For each row, its covariate, or "" for an intercept. Empty if there are no slopes.
        scales: For each row, the model's unit over that of its trait. Empty if all are 1.
        moments: The weight of each entry in the phenotypic covariance: the mean product of its two
            loadings, times the relationship of the animals that they belong to. Empty if every
            loading is 1.
        residual_class: Its class, if the residual has several.
        constants: The name and the value of each parameter at which its relationships are held.
    """

    key: tuple[str, ...]
    roles: tuple[str, ...]
    traits: tuple[int, ...]
    levels: int
    slopes: tuple[str, ...] = ()
    scales: tuple[float, ...] = ()
    moments: tuple[tuple[float, ...], ...] = ()
    residual_class: str = ""
    constants: tuple[tuple[str, float], ...] = ()

    @property
    def is_residual(self) -> bool:
        """Whether this is the residual covariance, or one class's."""
        return self.key == ("residual",)

    @property
    def is_genetic(self) -> bool:
        """Whether this is the genetic term's covariance, G."""
        return self.key == ("genetic",)

    @property
    def names(self) -> list[str]:
        """The name of each row's effect, such as "direct" or "direct:age"."""
        slopes = self.slopes or ("",) * len(self.roles)
        pairs = zip(self.roles, slopes, strict=True)
        return [f"{role}:{slope}" if slope else role for role, slope in pairs]

    @property
    def suffix(self) -> str:
        """What ends the name of a parameter that depends on this matrix, such as "[2]"."""
        return f"[{self.residual_class}]" if self.residual_class else ""

    def weights(self) -> np.ndarray:
        """Each entry's weight in the phenotypic covariance. An animal and its dam have ½."""
        if self.moments:
            return np.array(self.moments)
        maternal = np.array([role == "maternal" for role in self.roles])
        return np.where(maternal[:, None] == maternal, 1, 0.5)


class Contribution(NamedTuple):
    """What some `rows` of a `matrix` add to the variance of one `trait`.

    Attributes:
        variance, ratio: The names of that variance, and of its share of the whole.
        multiplier: On that share. It turns a sire variance into a heritability.
    """

    matrix: int
    rows: list[int]
    trait: int
    variance: str
    ratio: str
    multiplier: float


@dataclass(frozen=True)
class Layout:
    """The traits, the unit in which the model measures each, and the matrices, residuals last.

    Attributes:
        categorical: The traits whose residual variance is 1.
        prior_scales: For each trait, the default scale of priors in the model's units, or empty.
        in_phenotypic_units: The traits whose fixed effects have a prior in those.
        seconds: The traits that are the second predictor of the trait before them.
        unrecorded: Those of them that have no residual, and so no phenotypic variance.
    """

    traits: tuple[str, ...]
    scales: tuple[float, ...]
    matrices: tuple[Matrix, ...]
    categorical: tuple[int, ...] = ()
    prior_scales: tuple[float, ...] = ()
    in_phenotypic_units: tuple[int, ...] = ()
    seconds: tuple[int, ...] = ()
    unrecorded: tuple[int, ...] = ()

    @staticmethod
    def from_json(table: dict[str, Any]) -> "Layout":
        """The layout that `dataclasses.asdict` wrote into a `run.json`."""

        def frozen(value: Any) -> Any:
            if isinstance(value, dict):
                return Matrix(**{key: frozen(item) for key, item in value.items()})
            return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value

        return Layout(**{key: frozen(value) for key, value in table.items()})

    @cached_property
    def terms(self) -> range:
        """The position of each term's matrix."""
        return range(sum(not matrix.is_residual for matrix in self.matrices))

    @property
    def residuals(self) -> range:
        """The position of each residual class's matrix."""
        return range(len(self.terms), len(self.matrices))

    @property
    def has_genetic(self) -> bool:
        return any(matrix.is_genetic for matrix in self.matrices)

    @property
    def genetic(self) -> int:
        """The position of the genetic term and its matrix. Without one, this is a `ValueError`."""
        return [matrix.is_genetic for matrix in self.matrices].index(True)

    def effects(self, matrix: int) -> list[str]:
        """The names of a matrix's rows, such as "direct.weight"."""
        rows = self.matrices[matrix]
        pairs = zip(rows.names, rows.traits, strict=True)
        return [f"{name}.{self.traits[trait]}" for name, trait in pairs]

    def additive_rows(self) -> list[int]:
        """The rows of the genetic matrix that are a trait's direct or sire effect."""
        names = self.matrices[self.genetic].names if self.has_genetic else []
        return [row for row, name in enumerate(names) if name in ("direct", "sire")]

    def entry_name(self, matrix: int, row: int, column: int) -> str:
        """The name of one (co)variance, as in "var(direct.weight)"."""
        return _entry_name(self.effects(matrix), row, column) + self.matrices[matrix].suffix

    def row_units(self, matrix: int) -> np.ndarray:
        """What turns each effect of a matrix from the model's units into the user's."""
        rows = self.matrices[matrix]
        return np.array(self.scales)[list(rows.traits)] * (rows.scales or 1)

    def units(self, matrix: int) -> np.ndarray:
        """What turns a matrix from the model's units into the user's, entry by entry."""
        units = self.row_units(matrix)
        return np.outer(units, units)

    def in_user_units(self, covariances: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Covariances in the model's units, with any leading axes, in the user's."""
        return [
            np.asarray(covariance, float) * self.units(index)
            for index, covariance in enumerate(covariances)
        ]

    def in_model_units(self, covariances: Sequence[Any]) -> tuple[np.ndarray, ...]:
        """Covariances in the user's units, in the model's."""
        return tuple(covariance / self.units(index) for index, covariance in enumerate(covariances))

    def shares(self, matrix: int) -> np.ndarray:
        """A matrix's neutral value in the model's units: half is residual, the rest is split."""
        rows = self.matrices[matrix]
        acting = [trait for index in self.terms for trait in self.matrices[index].traits]
        counts = np.bincount(np.array(acting, int), minlength=len(self.traits))
        half = np.where(np.isin(np.arange(len(self.traits)), self.categorical), 1, 0.5)
        if rows.is_residual:
            return np.diag(np.where(counts, half, 1.0))
        of_sires = [_SIRE_SHARE if role == "sire" and rows.is_genetic else 1 for role in rows.roles]
        return np.diag((half / counts.clip(1))[list(rows.traits)] * of_sires)

    def of_terms(self, covariances: Sequence[np.ndarray]) -> np.ndarray:
        """What all terms add to the phenotypic covariance of the traits, in the user's units."""
        total = np.zeros_like(covariances[-1])
        for index in self.terms:
            rows = self.matrices[index]
            incidence = np.eye(len(self.traits))[list(rows.traits)]
            total += incidence.T @ (covariances[index] * rows.weights()) @ incidence
        return total

    def phenotypic(self, covariances: Sequence[np.ndarray]) -> np.ndarray:
        """The traits' phenotypic covariance in the last residual class, in the user's units."""
        return self.of_terms(covariances) + covariances[-1]

    def phenotypic_by_class(self, covariances: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """The phenotypic covariance of the traits in each residual class, under its suffix."""
        of_terms = self.of_terms(covariances)
        return {self.matrices[at].suffix: of_terms + covariances[at] for at in self.residuals}

    def contributions(self) -> list[Contribution]:
        """The numerators of `h2`, `m2` and each `share`."""
        found = []
        for index in self.terms:
            matrix = self.matrices[index]
            pairs = list(zip(matrix.roles, matrix.traits, strict=True))
            for role, trait in dict.fromkeys(pairs):
                if trait in self.unrecorded:
                    continue
                effect = f"{role}.{self.traits[trait]}"
                ratio = f"share({effect})"
                if matrix.is_genetic and role in _RATIOS:
                    ratio = f"{_RATIOS[role]}({self.traits[trait]})"
                rows = [row for row, pair in enumerate(pairs) if pair == (role, trait)]
                multiplier = 1 / _SIRE_SHARE if matrix.is_genetic and role == "sire" else 1
                found.append(Contribution(index, rows, trait, f"var({effect})", ratio, multiplier))
        return found

    def variance_of(self, part: Contribution, covariances: Sequence[np.ndarray]) -> np.ndarray:
        """A contribution's variance in the user's units. With slopes, it is a mean over records."""
        weighted = covariances[part.matrix] * self.matrices[part.matrix].weights()
        return weighted[..., part.rows, :][..., part.rows].sum(axis=(-1, -2))

    def ratios(self) -> list[str]:
        """The names of `h2`, `m2` and each `share`."""
        suffixes = [self.matrices[index].suffix for index in self.residuals]
        return [part.ratio + suffix for part in self.contributions() for suffix in suffixes]

    def ratio_names(self, block: Block) -> tuple[str, str, str]:
        """The names of a block's bounded ratio, of its variance, and of the residual variance."""
        (row,) = block.members
        return (
            f"ratio({self.effects(block.matrix)[row]})",
            self.entry_name(block.matrix, row, row),
            self.entry_name(-1, block.trait, block.trait),
        )

    def is_reported(self, block: Block) -> bool:
        """Whether a block is shown: all are but R's placeholder for a trait without residuals."""
        return not (block.matrix in self.residuals and block.trait in self.unrecorded)

    def parameters(
        self, blocks: Sequence[Block], covariances: Sequence[np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Every reported function of the covariances, in the user's units.

        The covariances are in the model's, with any leading axes. Held zeros are left out.
        """
        covariances = self.in_user_units(covariances)
        pairs: list[list[tuple[int, ...]]] = [[] for _ in self.matrices]
        for block in blocks:
            if self.is_reported(block):
                pairs[block.matrix] += combinations_with_replacement(block.members, 2)

        named: dict[str, np.ndarray] = {}
        linked = set()
        for index, rows in enumerate(self.matrices):
            named |= _entries(self.effects(index), covariances[index], pairs[index], rows.suffix)
            linked |= {tuple(sorted(rows.traits[row] for row in pair)) for pair in pairs[index]}
        linked = {pair for pair in linked if not set(pair) & set(self.unrecorded)}
        totals = self.phenotypic_by_class(covariances)
        names = [f"phenotypic.{trait}" for trait in self.traits]
        for suffix, total in totals.items():
            named |= _entries(names, total, list(linked), suffix)
        for part in self.contributions():
            variance = part.multiplier * self.variance_of(part, covariances)
            for suffix, total in totals.items():
                named[part.ratio + suffix] = variance / total[..., part.trait, part.trait]
        for block in blocks:
            if block.prior.is_ratio:
                name, of_term, of_residual = self.ratio_names(block)
                named[name] = named[of_term] / named[of_residual]
        for rows in self.matrices:
            for name, value in rows.constants:
                named[name] = np.full(covariances[-1].shape[:-2], value)
        return named


def _entry_name(names: list[str], row: int, column: int) -> str:
    return f"var({names[row]})" if row == column else f"cov({names[row]},{names[column]})"


def _entries(
    names: list[str], matrix: np.ndarray, pairs: list[tuple[int, ...]], suffix: str
) -> dict[str, np.ndarray]:
    """Some entries of a matrix, and then their correlations."""
    named = {_entry_name(names, i, j) + suffix: matrix[..., i, j] for i, j in sorted(pairs)}
    for i, j in sorted(pairs):
        if i != j:
            deviations = np.sqrt(matrix[..., i, i] * matrix[..., j, j])
            named[f"cor({names[i]},{names[j]}){suffix}"] = matrix[..., i, j] / deviations
    return named

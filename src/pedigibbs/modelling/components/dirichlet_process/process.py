"""The Dirichlet process as a component."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammaincinv

from pedigibbs.errors import SettingError
from pedigibbs.messages import Note
from pedigibbs.modelling.components.dirichlet_process.descent import MOST_DENSE_LEVELS
from pedigibbs.modelling.components.dirichlet_process.partition import first_members
from pedigibbs.modelling.components.dirichlet_process.precision import GammaPrior
from pedigibbs.modelling.components.dirichlet_process.step import NEW_EFFECTS, Clusters, ProcessStep
from pedigibbs.modelling.model.component import ModelShape, Subject
from pedigibbs.modelling.model.distributions import EffectDistribution
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.relationship import Relationship, Rooted
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.reading.config import Prior
from pedigibbs.registry import Keys
from pedigibbs.sampling.gibbs.offers import DrawsEffects
from pedigibbs.sampling.gibbs.planner import Planner

_DEFAULT_SHAPE = 2.0
_PROPER_BASES = ("half_t", "inverse_wishart", "scaled_inverse_chi_square", "fixed")
_HIGH_CHANCE = 0.999
_TRUNCATION_ERROR = 1e-3
"""By default there are enough sticks for this error in total variation, at that quantile of M."""
_MOST_DEFAULT_STICKS = 2**20
_HARMFUL_DRAWS = 0.01
"""A warning is given if, in a round, more levels than this are expected on the last stick."""
_VALUES_A_LEVEL = 60
_VALUES_A_STICK = 6
_MATRICES = 5


@pytree
class DirichletProcess(EffectDistribution, DrawsEffects):
    """Clustered effects. The precision M is Gamma(`shape`, `rate`) if `sampled`, else its mean.

    Attributes:
        levels: The number of the term's levels.
        sticks: How many there are under stick-breaking.
        truncated: Whether the user chose that number.
    """

    title: ClassVar[str] = "a Dirichlet process"
    keys: ClassVar[Keys] = Keys(
        optional=("base", "precision", "precision_shape", "precision_rate", "method", "truncation")
    )
    conflicts: ClassVar[tuple[Feature, ...]] = (
        Feature.INTEGRATION,
        Feature.BEING_THE_RESIDUAL,
        Feature.SEVERAL_EFFECTS,
        Feature.SLOPES_OR_MEMBERS,
        Feature.GENETIC_GROUPS,
        Feature.MARKERS_OR_MATRIX,
    )
    headlines: ClassVar[Mapping[str, str]] = {"precision": "Precision M"}
    shape: Array
    rate: Array
    levels: Array
    term: int = static()
    sampled: bool = static()
    method: str = static()
    sticks: int = static()
    truncated: bool = static()

    @classmethod
    def from_table(cls, table: Prior, term: int, levels: int) -> "DirichletProcess":
        shape = table.precision_shape or _DEFAULT_SHAPE
        rate = table.precision_rate or _DEFAULT_SHAPE / levels
        if table.precision:
            rate = shape / table.precision
        highest = table.precision or gammaincinv(shape, _HIGH_CHANCE) / rate
        return cls(
            shape=np.float64(shape),
            rate=np.float64(rate),
            levels=np.int32(levels),
            term=term,
            sampled=not table.precision,
            method=table.method or "auto",
            sticks=table.truncation or _enough_sticks(levels, highest),
            truncated=bool(table.truncation),
        )

    @classmethod
    def covariance_table(cls, table: Prior, key: tuple[str, ...]) -> Prior:
        base = table.base or Prior()
        if base.family not in _PROPER_BASES and not base.upper:
            raise SettingError(
                (*key, "base"),
                "the base variance needs a proper prior of its own, since few clusters may be "
                f"occupied. Use {', '.join(_PROPER_BASES)}, or uniform with `upper`.",
            )
        if base.max_ratio:
            raise SettingError((*key, "base"), "`max_ratio` is not supported for a base variance.")
        return base

    def carried_forward(
        self, covariance_table: dict[str, Any], draws: Mapping[str, np.ndarray], subject: Subject
    ) -> dict[str, Any]:
        precision = draws[f"precision({subject.name})"]
        keys = {"precision": float(f"{self.shape / self.rate:.12g}")}
        if self.sampled:
            rate = precision.mean() / precision.var()
            keys = {"precision_shape": rate * precision.mean(), "precision_rate": rate}
            keys = {name: float(f"{value:.4g}") for name, value in keys.items()}
        return {"family": "dirichlet_process", **keys, "base": covariance_table}

    def first_unknowns(self, model: ModelShape, rng: np.random.Generator | None) -> Clusters:
        """Each level starts in a cluster of its own, as far as there are sticks."""
        size = model.terms[self.term].size
        labels = np.arange(size) % (size if self.method == "urn" else self.sticks)
        precision = self.shape / self.rate
        if rng and self.sampled:
            precision = rng.gamma(self.shape, 1 / self.rate)
        zero = np.float64(0)
        return Clusters(np.float64(precision), labels, zero, zero, zero, np.zeros(NEW_EFFECTS))

    def steps(self, planner: Planner, term: int) -> list[ProcessStep]:
        """Unless a method is named, an accelerator and a coupling take sticks."""
        by_sticks = self.method == "stick_breaking"
        if self.method == "auto":
            by_sticks = planner.wide or planner.coupled
        prior = GammaPrior(self.shape, self.rate) if self.sampled else None
        return [ProcessStep.of(planner, term, prior, self.sticks if by_sticks else None)]

    def working_values(self) -> int:
        levels = int(self.levels)
        of_matrices = _MATRICES * levels**2 * (levels <= MOST_DENSE_LEVELS)
        return _VALUES_A_LEVEL * levels + _VALUES_A_STICK * self.sticks + of_matrices

    def slow_on_accelerator(self) -> str:
        slow = "the urn follows chains of copies in sequence, which is slow on an accelerator."
        return f"{slow} Leave `method` unset." if self.method == "urn" else ""

    def when_coupled(self) -> str:
        sticks = "it took sticks, and " if self.method == "auto" else ""
        return f"{sticks}no whole clusters were split or merged, as they are on a CPU"

    def scatter(
        self, relationship: Relationship, effects: Array, unknowns: Clusters
    ) -> tuple[Array, Array]:
        """The scatter and count of the atoms, which alone are draws from N(0, σ²)."""
        assert isinstance(relationship, Rooted)
        is_atom = first_members(unknowns.labels, relationship.weights > 0)
        atoms = relationship.whiten(effects) * is_atom[None]
        return atoms @ atoms.T, is_atom.sum().astype(effects.dtype)

    def traced(self, unknowns: Clusters) -> dict[str, Array]:
        return {name: value for name, value in unknowns._asdict().items() if name != "labels"}

    def named(self, traced: Mapping[str, np.ndarray], subject: Subject) -> dict[str, np.ndarray]:
        return {
            f"precision({subject.name})": traced["precision"],
            f"clusters({subject.name})": traced["count"],
        }

    def new_effects(
        self, traced: Mapping[str, np.ndarray], subject: Subject
    ) -> dict[str, np.ndarray]:
        return {f"new({subject.name})": traced["new_effects"] * subject.units[0]}

    def prior_draws(
        self, subject: Subject, rng: np.random.Generator, count: int
    ) -> dict[str, np.ndarray]:
        return {f"precision({subject.name})": rng.gamma(self.shape, 1 / self.rate, count)}

    def remarks(self, traced: Mapping[str, np.ndarray], subject: Subject) -> list[str]:
        if not traced["sticks"].any():
            unused = (
                f"{subject.name}: `truncation` had no effect, since the urn needs no sticks. "
                'To use it, set method = "stick_breaking".'
            )
            return [Note(unused)] if self.truncated else []
        mass = traced["last_stick"].mean()
        last = f"the last of {self.sticks:,} sticks"
        text = f"{subject.name}: {last} was left a mean mass of {mass:.2g}."
        if mass * self.levels < _HARMFUL_DRAWS:
            return [Note(text)]
        enough = max(_enough_sticks(int(self.levels), traced["precision"].max()), 2 * self.sticks)
        return [f"{text} That changes the posterior. Raise `truncation` to {enough:,}."]


def _enough_sticks(levels: int, precision: float) -> int:
    """A stick for each level, and K more, where 4 levels (M / (M + 1))^K is the error allowed.

    It is rounded up to a power of two, so that the replicates of a sweep share a compilation.
    """
    needed = levels + np.log(4 * levels / _TRUNCATION_ERROR) / np.log1p(1 / precision)
    return int(min(2 ** np.ceil(np.log2(needed)), max(_MOST_DEFAULT_STICKS, 2 * levels)))

"""`bayes_c` and `bayes_r` as components."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from pedigibbs.errors import SettingError
from pedigibbs.modelling.components.mixtures.dosages import BLOCK, MARKER
from pedigibbs.modelling.components.mixtures.step import UNSWEPT, Mixed, MixtureSweep
from pedigibbs.modelling.components.relationships.marker_steps import PartsInTurn
from pedigibbs.modelling.model.component import ModelShape, Subject
from pedigibbs.modelling.model.distributions import EffectDistribution
from pedigibbs.modelling.model.features import Feature
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.reading.config import Prior
from pedigibbs.registry import Keys
from pedigibbs.sampling.gibbs.offers import DrawsEffects
from pedigibbs.sampling.gibbs.planner import Planner

_PROPER_BASES = ("half_t", "inverse_wishart", "scaled_inverse_chi_square", "fixed")
_FIRST_STEP = 0.1
_FIRST_SHARES = (0.01, 0.3)
"""Chains start with between these shares of the markers outside class 0."""
_LEAST_VARIANCE = 1e-9
"""As a share of σ². It keeps the covariance regular in a draw in which no marker has an effect."""
_ROUNDING = 1e-6
_VALUES_FOR_A_CLASS = 12


@pytree
class BayesR(EffectDistribution, DrawsEffects):
    """Classes of markers with the `relative` variances v, of which the first is 0.

    Attributes:
        counts: The parameters of the Dirichlet prior on the shares, or the shares if they are not
            `sampled`.
        is_marker: False for each row of M′ that is the base or padding.
    """

    title: ClassVar[str] = "a mixture of marker effects"
    stands_for: ClassVar[Mapping[str, str]] = {"bayesrc?": ""}
    keys: ClassVar[Keys] = Keys(optional=("base", "variances", "counts", "shares"))
    conflicts: ClassVar[tuple[Feature, ...]] = (
        Feature.INTEGRATION,
        Feature.COUPLING,
        Feature.MEMBERS_OR_DISPERSION,
    )
    headlines: ClassVar[Mapping[str, str]] = {"markers": "Markers with an effect"}
    is_of_markers: ClassVar[bool] = True
    usual_variances: ClassVar[tuple[float, ...]] = (0, 1e-4, 1e-3, 1e-2)

    relative: Array
    counts: Array
    is_marker: Array
    term: int = static()
    sampled: bool = static()
    names: tuple[str, ...] = static()

    @classmethod
    def from_table(cls, table: Prior, term: int, levels: int) -> Self:
        variances = np.array(table.variances or cls.usual_variances, float)
        key = "priors", "genetic"
        if variances[0] or len(variances) < 2 or (np.diff(variances) <= 0).any():
            raise SettingError((*key, "variances"), "these must start with 0, and then rise.")
        if table.shares and table.counts:
            raise SettingError(
                (*key, "counts"), "`shares` holds them, so they cannot have a prior."
            )
        counts = np.array(table.shares or table.counts or [1.0] * len(variances))
        if len(counts) != len(variances):
            cause = (
                f"give one for each of the {len(variances)} classes, that without an effect first."
            )
            raise SettingError((*key, "shares" if table.shares else "counts"), cause)
        if table.shares and abs(counts.sum() - 1) > _ROUNDING:
            raise SettingError((*key, "shares"), "these must add up to 1.")
        names = tuple(f"{variance:g}" for variance in variances)
        return cls(
            variances / variances[-1], counts, np.zeros(0, bool), term, not table.shares, names
        )

    @classmethod
    def covariance_table(cls, table: Prior, key: tuple[str, ...]) -> Prior:
        base = table.base or Prior()
        if base.family not in _PROPER_BASES or base.max_ratio:
            raise SettingError(
                (*key, "base"),
                "few markers may have an effect, so their variance needs a proper prior, "
                f"without `max_ratio`. Use {', '.join(_PROPER_BASES)}.",
            )
        return base

    def on(self, relationship: Any) -> Self:
        return replace(self, is_marker=relationship.components.kinds.reshape(-1) == MARKER)

    def carried_forward(
        self, covariance_table: dict[str, Any], draws: Mapping[str, np.ndarray], subject: Subject
    ) -> dict[str, Any]:
        raise SettingError(("priors", "genetic"), f"{self.title} cannot be carried forward.")

    def first_unknowns(self, model: ModelShape, rng: np.random.Generator | None) -> Mixed:
        effects, classes = len(model.terms[self.term].traits), len(self.relative)
        shares = np.tile(self.counts[:, None], effects)
        if self.sampled:
            lowest, highest = _FIRST_SHARES
            places = rng.random(effects) if rng else np.full(effects, 0.5)
            acting = lowest * (highest / lowest) ** places
            # Each class starts with as much of the variance.
            by_class = 1 / self.relative[1:, None]
            shares = np.vstack([1 - acting, acting * by_class / by_class.sum()])
        return Mixed(
            classes=np.full((len(self.is_marker), effects), UNSWEPT),
            shares=shares,
            velocity=np.zeros((classes, effects)),
            step=np.full(effects, _FIRST_STEP),
            rounds=np.zeros(effects, np.int32),
        )

    def steps(self, planner: Planner, term: int) -> list[PartsInTurn]:
        space: Any = planner.model.terms[term].relationship
        sweeps = [
            MixtureSweep.of(planner, term, effect, space.components, space.levels["animals"])
            for effect in range(len(planner.model.terms[term].traits))
        ]
        return [PartsInTurn.of(planner, term, sweeps)]

    def working_values(self) -> int:
        return _VALUES_FOR_A_CLASS * len(self.relative) * len(self.is_marker) + BLOCK**2

    def scatter(self, relationship: Any, effects: Array, unknowns: Mixed) -> tuple[Array, Array]:
        """Each effect's sum of squares and count. A marker counts if it has an effect."""
        components = relationship.markers.read(effects.T)
        acts = (unknowns.classes > 0) & relationship.markers.live[:, None]
        of_class = self.relative[unknowns.classes] / (self.relative @ unknowns.shares)[None]
        variances = jnp.where(self.is_marker[:, None], of_class, 1)
        squares = jnp.where(acts, components**2 / jnp.where(acts, variances, 1), 0).sum(axis=0)
        others = relationship.markers.write(effects.T, jnp.zeros_like(components)).T
        count = relationship.count - relationship.markers.live.sum() + acts.sum(axis=0)
        return relationship.scatter(others) + jnp.diag(squares), count.astype(effects.dtype)

    def realised(self, relationship: Any, effects: Array, covariance: Array) -> Array:
        """The covariance of the animals' breeding values."""
        live = relationship.animals.live.astype(effects.dtype)
        values = relationship.animals.read(effects.T).T
        centred = (values - (values @ live / live.sum())[:, None]) * live[None]
        return centred @ centred.T / (live.sum() - 1) + _LEAST_VARIANCE * covariance

    def _acting(self, unknowns: Mixed) -> Array:
        return ((unknowns.classes > 0) & self.is_marker[:, None]).astype(unknowns.shares.dtype)

    def traced(self, unknowns: Mixed) -> dict[str, Array]:
        return {"markers": self._acting(unknowns).sum(axis=0), "shares": unknowns.shares}

    def averaged(self, unknowns: Mixed) -> dict[str, Array]:
        return {"inclusion": self._acting(unknowns)}

    def named(self, traced: Mapping[str, np.ndarray], subject: Subject) -> dict[str, np.ndarray]:
        named = {}
        for at, effect in enumerate(subject.parts):
            name = effect.removeprefix("direct.").removeprefix("sire.")
            shares = traced["shares"][..., at]
            named[f"markers({name})"] = traced["markers"][..., at]
            named[f"pi({name})"] = 1 - shares[..., 0]
            for number in range(1, len(self.names)) if len(self.names) > 2 else ():
                named[f"class_share({name})[{self.names[number]}]"] = shares[..., number]
        return named


@pytree
class BayesC(BayesR):
    """Markers without an effect, and one normal class."""

    stands_for: ClassVar[Mapping[str, str]] = {"bayes(cpi|b|a)": ", which has one normal class"}
    keys: ClassVar[Keys] = Keys(optional=("base", "counts", "shares"))
    usual_variances: ClassVar[tuple[float, ...]] = (0, 1)

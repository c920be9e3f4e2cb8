"""Student-t residuals, which let a few wrong or favoured records count for less.

Each record has a weight λ ~ Gamma(ν / 2, rate ν / 2), and its residuals are N(0, R / λ).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from scipy import special

from pedigibbs.modelling.model.component import ModelShape, Subject
from pedigibbs.modelling.model.distributions import ResidualDistribution, StandardLaw
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.model import RESIDUALS
from pedigibbs.numerics.draws import gamma, open_uniform, select, standard_normal
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import passes
from pedigibbs.numerics.small import times_rows
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.reading.config import Residuals
from pedigibbs.registry import Keys
from pedigibbs.sampling.gibbs.contract import Plan, State, Update
from pedigibbs.sampling.gibbs.offers import BringsUpdates, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_PRIOR_SHAPE = 2.0
_PRIOR_RATE = 0.1
"""The shape and rate of the gamma prior on ν (Juárez and Steel 2010)."""
_FIRST_DF = 10.0
_DISPERSION = 3.0
_WALKS = 2
_TYPICAL_LOG_STEP = -1.5
"""Steps in log ν are of many sizes around exp(−1.5). That suits a sharp posterior near 4 and a flat
one near 40, with no tuning."""


class Weights(NamedTuple):
    """The degrees of freedom ν, and each record's weight λ."""

    df: Array
    weights: Array


@dataclass(frozen=True)
class StudentLaw(StandardLaw):
    """Student's t. `df` is a number, or has one for each draw and then an axis of length 1."""

    normal: ClassVar[bool] = False
    df: Any

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return special.stdtr(self.df, values)

    def quantile(self, chances: np.ndarray) -> np.ndarray:
        return special.stdtrit(self.df, chances)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        constant = -special.betaln(0.5, self.df / 2) - np.log(self.df) / 2
        return constant - (self.df + 1) / 2 * np.log1p(values**2 / self.df)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.standard_t(self.df, shape)

    def given(self, earlier: np.ndarray) -> tuple[StandardLaw, np.ndarray]:
        df = self.df + earlier.shape[1]
        return StudentLaw(df), np.sqrt((self.df + (earlier**2).sum(axis=1)) / df)


@pytree
class StudentT(ResidualDistribution, BringsUpdates):
    """Student-t residuals with `df` degrees of freedom, or starting there if `sampled`."""

    title: ClassVar[str] = "Student-t residuals"
    keys: ClassVar[Keys] = Keys(optional=("df",))
    conflicts: ClassVar[tuple[Feature, ...]] = (Feature.INTEGRATION, Feature.COUPLING)
    headlines: ClassVar[Mapping[str, str]] = {"df": "Degrees of freedom"}
    df: Array
    sampled: bool = static()

    @classmethod
    def from_table(cls, table: Residuals) -> "StudentT":
        return cls(np.float64(table.df or _FIRST_DF), sampled=table.df is None)

    @classmethod
    def describe(cls, table: Residuals) -> str:
        prior = f"a Gamma({_PRIOR_SHAPE:g}, rate {_PRIOR_RATE:g}) prior on the"
        degrees = f"{table.df:g}" if table.df else prior
        return f"Residuals were Student-t, with {degrees} degrees of freedom."

    def first_unknowns(self, model: ModelShape, rng: np.random.Generator | None) -> Weights:
        factor = _DISPERSION ** rng.uniform(-1, 1) if rng and self.sampled else 1
        return Weights(self.df * factor, np.ones(len(model.pattern)))

    def offers(self, planner: Planner) -> list[Offer]:
        return [Offer("weights of records", partial(RecordWeights, self.sampled))]

    def scales(self, unknowns: Weights) -> Array:
        return jnp.sqrt(unknowns.weights)[:, None]

    def traced(self, unknowns: Weights) -> dict[str, Array]:
        return {"df": unknowns.df} if self.sampled else {}

    def averaged(self, unknowns: Weights) -> dict[str, Array]:
        return {"weight": unknowns.weights}

    def named(self, traced: Mapping[str, np.ndarray], subject: Subject) -> dict[str, np.ndarray]:
        return {f"df({subject.name})": traced["df"]} if self.sampled else {}

    def prior_draws(
        self, subject: Subject, rng: np.random.Generator, count: int
    ) -> dict[str, np.ndarray]:
        return self.named({"df": rng.gamma(_PRIOR_SHAPE, 1 / _PRIOR_RATE, count)}, subject)

    def law(self, traced: Mapping[str, np.ndarray]) -> StudentLaw:
        return StudentLaw(np.asarray(traced["df"], float)[..., None] if self.sampled else self.df)


@pytree
class RecordWeights(Update):
    """Draws ν with the weights integrated out, if it is `sampled`, and then the weights.

    With t traits and the Mahalanobis distance d, a record's λ is Gamma((ν + t)/2, rate (ν + d)/2).
    """

    sampled: bool = static()

    @property
    def name(self) -> str:
        return "weights"

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        df_key, weight_key = jax.random.split(key)
        slots = plan.slots
        precisions = slots.on_records(stored(slots.precisions(state.covariances[-1])[0]))
        distances = stored((state.residuals * times_rows(precisions, state.residuals)).sum(axis=1))
        sizes = slots.seen.sum(axis=0)
        traits = slots.on_records(sizes)

        def log_density(df: Array) -> Array:
            """The log density of log ν."""
            constants = gammaln((df + sizes) / 2) - gammaln(df / 2) - sizes / 2 * jnp.log(df)
            each = slots.on_records(stored(constants))
            each = each - (df + traits) / 2 * jnp.log1p(distances / df)
            return each.sum() + _PRIOR_SHAPE * jnp.log(df) - _PRIOR_RATE * df

        def walk(carry: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], None]:
            direction, size = standard_normal(uniform[1:])
            proposed = carry[0] * jnp.exp(direction * jnp.exp(size + _TYPICAL_LOG_STEP))
            reached = log_density(proposed)
            return select(passes(uniform[0], reached - carry[1]), (proposed, reached), carry), None

        df = state.unknowns[RESIDUALS].df
        if self.sampled:
            uniform = open_uniform(df_key, (_WALKS, 3), df.dtype)
            (df, _), _ = lax.scan(walk, (df, log_density(df)), uniform)
        weights = gamma(weight_key, (df + traits) / 2) * 2 / (df + distances)
        return state.with_unknowns(RESIDUALS, Weights(df, weights)), Info()

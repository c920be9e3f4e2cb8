"""The whole model: records, design and priors.

    y[t, r] = fixed effects of trait t + Σ over terms of the effects of record r on t + e[t, r]

Traits are centred and scaled. A record of weight w is multiplied by √w, and so are its loadings,
which leaves it an ordinary residual. Appending zeros to any array but those of the priors changes
no posterior (see `pad_alike`).
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.blocks import AlikeBlocks, Block, Covariances, Packed, group_blocks
from pedigibbs.modelling.model.component import Component
from pedigibbs.modelling.model.distributions import ResidualDistribution
from pedigibbs.modelling.model.family import Family, LatentFamily, LatentState
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.fixed import FixedDesign
from pedigibbs.modelling.model.predictor import Predictor, SecondPredictor
from pedigibbs.modelling.model.prior import MatrixPrior, Structure
from pedigibbs.modelling.model.relationship import Parametric
from pedigibbs.modelling.model.terms import Term
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.trees import Array, pytree, static

RESIDUALS = "residuals"
"""The label of the residuals' distribution. The other labels are made by `label`."""
_LARGE_MATRIX_BYTES = 3e7
"""About what a processor's last cache holds."""
_MANY_EFFECTS = 50_000
_BYTES_A_DENSE_ENTRY = 24
"""A round passes over three such matrices."""


def label(kind: str, index: int) -> str:
    """A component's label: its kind, and the position of its trait, term or group of blocks."""
    return f"{kind}/{index}"


@pytree
class Effects:
    """A value for every effect: (columns,) for each trait, and (effects, levels) for each term."""

    fixed: tuple[Array, ...]
    random: tuple[Array, ...]

    def with_fixed(self, trait: int, values: Array) -> "Effects":
        """A copy in which one trait's fixed effects are replaced."""
        return Effects((*self.fixed[:trait], values, *self.fixed[trait + 1 :]), self.random)

    def with_random(self, term: int, values: Array) -> "Effects":
        """A copy in which one term's random effects are replaced."""
        return Effects(self.fixed, (*self.random[:term], values, *self.random[term + 1 :]))

    def flat(self) -> Array:
        """All values in one vector, in the order of the mixed-model equations."""
        xp = self.fixed[0].__array_namespace__()
        return xp.concat([part.reshape(-1) for part in (*self.fixed, *self.random)])


class StatedEquations(NamedTuple):
    """The stated priors of all traits' fixed effects β: −2 log p = β′Pβ − 2β′h + `deviance`."""

    precision: sp.csr_array
    right: np.ndarray
    deviance: float


class Variation(NamedTuple):
    """All that the covariance of the records depends on, on the host.

    `positions` are those of structures and of relationships with parameters, by their labels.
    """

    covariances: Covariances
    positions: Mapping[str, np.ndarray] = {}


@pytree
class Model:
    """Records, design and priors.

    Attributes:
        records: y, with 0 where missing, (traits, records). For a latent trait it is only a guess.
        patterns: Each way of having traits, as ones and zeros, (traits, patterns).
        pattern: Each record's pattern, (records,). Pattern 0 has no trait.
        pattern_class: Each pattern's residual class. Records of two classes differ in pattern.
        priors: The blocks of all covariance matrices, the residual's first.
        complete: Whether every record has every trait.
        classes: The number of residual classes.
        families: What each row is: a trait's family, or a second predictor.
        seconds: The rows that are second predictors. Each follows the row of its trait.
    """

    records: Array
    patterns: Array
    pattern: Array
    pattern_class: Array
    families: tuple[Predictor, ...]
    fixed: tuple[FixedDesign, ...]
    terms: tuple[Term, ...]
    residuals: ResidualDistribution
    priors: tuple[AlikeBlocks, ...]
    complete: bool = static()
    classes: int = static()
    seconds: tuple[int, ...] = static(default=())

    @property
    def observed(self) -> Array:
        """1 where a record has a trait, else 0, (traits, records)."""
        if isinstance(self.patterns, np.ndarray) and isinstance(self.pattern, np.ndarray):
            return self.patterns[:, self.pattern]
        return take(self.patterns, self.pattern)

    @property
    def blocks(self) -> tuple[Block, ...]:
        """Each block of the covariances, the residual's first. Only the host may keep them."""
        return self._host_blocks if isinstance(self.pattern, np.ndarray) else self._each_block()

    @cached_property
    def _host_blocks(self) -> tuple[Block, ...]:
        return self._each_block()

    def _each_block(self) -> tuple[Block, ...]:
        numbered = {n: block for alike in self.priors for n, block in alike.blocks().items()}
        return tuple(numbered[number] for number in range(len(numbered)))

    def lone_block(self, matrix: int, row: int) -> Block | None:
        """The block of a variance, if that covaries with no other."""
        in_matrix = (block for block in self.blocks if block.matrix == matrix)
        return next((block for block in in_matrix if block.members == (row,)), None)

    def with_blocks(self, blocks: Sequence[Block]) -> "Model":
        """The model with these priors on its covariances."""
        # A ratio ties its block to the residual's, and a prior in units of σ ties all of a trait's.
        has_ratio = any(block.prior.is_ratio for block in blocks)
        tied = {trait for trait, design in enumerate(self.fixed) if design.has_unit}

        def stands_alone(block: Block) -> bool:
            traits = self.traits_of(block.matrix)
            in_unit = any(traits[member] in tied for member in block.members)
            is_structure = isinstance(block.prior, Structure)
            return block.free and (has_ratio or in_unit or is_structure)

        return replace(self, priors=group_blocks(blocks, len(self.terms), stands_alone))

    def with_spare_covariates(self, rounded: Callable[[int], int]) -> "Model":
        """The model with each trait's covariates made up to a `rounded` number, on the host.

        A latent trait with only an intercept gets none, since any would change its moves.
        """
        designs = list(self.fixed)
        for trait, (design, seen) in enumerate(zip(self.fixed, self.observed, strict=True)):
            if design.free.sum() > 1 or trait not in self.latent_traits:
                count = rounded(len(design.covariates))
                designs[trait] = design.with_covariates_of_noise(count, seen)
        return replace(self, fixed=tuple(designs))

    def traits_of(self, matrix: int) -> tuple[int, ...]:
        """The trait of each row of a covariance matrix."""
        if matrix < len(self.terms):
            return self.terms[matrix].traits
        return tuple(range(len(self.records)))

    def components(self) -> dict[str, Component]:
        """Every component that may have unknowns or conflicts of its own, by its label."""
        found: dict[str, Component] = {RESIDUALS: self.residuals}
        for trait, (family, design) in enumerate(zip(self.families, self.fixed, strict=True)):
            found[label("family", trait)] = family
            if design.prior is not None:
                found[label("fixed", trait)] = design.prior
        for index, term in enumerate(self.terms):
            found[label("relationship", index)] = term.relationship
            found[label("effects", index)] = term.distribution
        for index, alike in enumerate(self.priors):
            found[label("prior", index)] = alike.one_prior()
        return found

    def first_unknowns(
        self, covariances: Covariances, rng: np.random.Generator | None
    ) -> dict[str, Any]:
        """The components' unknowns, by label, for a chain that starts at some covariances."""
        components = self.components().items()
        unknowns = {name: component.first_unknowns(self, rng) for name, component in components}
        for trait, family in self.latent_families.items():
            parameters = family.first_parameters()
            unknowns[label("family", trait)] = LatentState(self.records[trait], parameters)
        for group, alike in self.structures.items():
            (block,) = alike.blocks().values()
            value = block.cut(covariances[block.matrix])
            position = block.prior.position_of(value, block.residual(covariances))
            unknowns[label("prior", group)] = position
        return {name: value for name, value in unknowns.items() if value is not None}

    def refusal(self, features: Collection[Feature]) -> str | None:
        """Why the model cannot be used with some features, if one of its components says so."""
        reasons = (component.refusal(features) for component in self.components().values())
        return next(filter(None, reasons), None)

    @property
    def gaussian(self) -> bool:
        """Whether records and effects are jointly normal given the covariances."""
        return self.refusal([Feature.INTEGRATION]) is None

    @property
    def matrix_priors(self) -> dict[int, AlikeBlocks]:
        """The groups of blocks whose prior is a density over all matrices, by their positions."""
        groups = enumerate(self.priors)
        return {group: alike for group, alike in groups if isinstance(alike.prior, MatrixPrior)}

    @property
    def structures(self) -> dict[int, AlikeBlocks]:
        """The blocks that are built from a few parameters, by the positions of their groups."""
        groups = enumerate(self.priors)
        return {group: alike for group, alike in groups if isinstance(alike.prior, Structure)}

    @property
    def has_a_ratio(self) -> bool:
        """Whether some prior bounds a variance by the residual's."""
        return any(alike.prior.is_ratio for alike in self.priors)

    @property
    def latent_families(self) -> dict[int, LatentFamily]:
        """The family of each trait whose latent values are sampled."""
        families = enumerate(self.families)
        return {trait: family for trait, family in families if isinstance(family, LatentFamily)}

    @property
    def latent_traits(self) -> list[int]:
        """The traits whose latent values are sampled."""
        return list(self.latent_families)

    @property
    def trait_families(self) -> dict[int, Family]:
        """The family of each row that has residuals, as all but a dispersion's do."""
        families = enumerate(self.families)
        return {trait: family for trait, family in families if isinstance(family, Family)}

    @property
    def dispersions(self) -> list[int]:
        """The predictors that act on a residual variance, and so have no residuals of their own."""
        return [second for second in self.seconds if second not in self.trait_families]

    @staticmethod
    def first_of(second: int) -> int:
        """The position of the trait that a second predictor belongs to, which it follows."""
        return second - 1

    def second_of(self, trait: int) -> int | None:
        """The position of a trait's second predictor, if it has one."""
        return next((second for second in self.seconds if self.first_of(second) == trait), None)

    def second_predictor(self, second: int) -> SecondPredictor:
        predictor = self.families[second]
        assert isinstance(predictor, SecondPredictor)
        return predictor

    def partner(self, trait: int) -> int | None:
        """The second predictor of a trait, or the trait of a second predictor, if there is one."""
        return self.first_of(trait) if trait in self.seconds else self.second_of(trait)

    def with_every_predictor(self) -> "Model":
        """The model as if each record that has one of a trait's predictors had both."""
        partners = [self.partner(trait) for trait in range(len(self.families))]
        xp = self.patterns.__array_namespace__()
        rows = [
            row if partner is None else xp.maximum(row, self.patterns[partner])
            for row, partner in zip(self.patterns, partners, strict=True)
        ]
        return replace(self, patterns=xp.stack(rows)) if self.seconds else self

    @property
    def categorical(self) -> list[int]:
        """The traits whose residual variance is held at 1."""
        return [trait for trait, family in enumerate(self.families) if family.categorical]

    @property
    def parametric(self) -> dict[str, Parametric]:
        """The relationships that have parameters, by their labels."""
        return {
            label("relationship", index): term.relationship
            for index, term in enumerate(self.terms)
            if isinstance(term.relationship, Parametric)
        }

    def at(self, unknowns: Mapping[str, Any]) -> "Model":
        """The model with each relationship at its parameters among some unknowns."""
        terms = list(self.terms)
        for index, term in enumerate(terms):
            position = unknowns.get(label("relationship", index))
            if isinstance(term.relationship, Parametric) and position is not None:
                terms[index] = replace(term, relationship=term.relationship.at(position))
        return replace(self, terms=tuple(terms)) if self.parametric else self

    @property
    def dimension(self) -> int:
        """The number of free coordinates of the covariances and the relationships."""
        of_blocks = sum(alike.coordinates().size for alike in self.priors)
        relationships = self.parametric.values()
        return of_blocks + sum(len(relationship.position) for relationship in relationships)

    def pack(self, covariances: Covariances) -> Packed:
        """The covariances with the residual classes in one array. They may have leading axes."""
        if len(covariances) == len(self.terms) + 1:
            return tuple(covariances)
        xp = covariances[-1].__array_namespace__()
        residual = xp.stack(list(covariances[len(self.terms) :]), axis=-3)
        return *covariances[: len(self.terms)], residual

    def unpack(self, packed: Packed) -> Covariances:
        """The covariances with a matrix for each residual class, whether packed or not."""
        if len(packed) == len(self.terms) + self.classes:
            return tuple(packed)
        return *packed[:-1], *(packed[-1][..., index, :, :] for index in range(self.classes))

    def zero_covariances(self, dtype: Any) -> Packed:
        """Zeros in the shapes of the packed covariances."""
        sizes = [len(term.traits) for term in self.terms]
        residual = (self.classes,) * (self.classes > 1) + (len(self.records),) * 2
        return *(jnp.zeros((size, size), dtype) for size in sizes), jnp.zeros(residual, dtype)

    def fitted(self, effects: Effects) -> Array:
        """Xβ + Zu, (traits, records). It means nothing where a record lacks the trait."""
        fixed = zip(self.fixed, effects.fixed, strict=True)
        rows = [design.times(values) for design, values in fixed]
        for term, values in zip(self.terms, effects.random, strict=True):
            for effect, trait in enumerate(term.traits):
                rows[trait] = rows[trait] + term.on_records(effect, values[effect])
        return jnp.stack(rows)

    def simulate_effects(self, covariances: Packed, rng: np.random.Generator) -> tuple[Array, ...]:
        """A draw of each term's effects from N(0, Σ ⊗ K), (effects, levels), on the host."""
        return tuple(
            np.linalg.cholesky(covariance) @ term.relationship.simulate(rng, len(covariance)).T
            for term, covariance in zip(self.terms, covariances, strict=False)
        )

    def stated_equations(self) -> StatedEquations | None:
        """What any stated priors on fixed effects add to the equations, on the host."""
        stated = [design.stated for design in self.fixed if design.stated]
        if not stated:
            return None
        precisions, sides = zip(*(design.stated_equations() for design in self.fixed), strict=True)
        deviance = sum(prior.centres @ prior.centres - 2 * prior.log_constant for prior in stated)
        precision = sp.csr_array(sp.block_diag(precisions))
        return StatedEquations(precision, np.concatenate(sides), deviance)

    def by_pattern(self, covariances: Covariances) -> np.ndarray:
        """Each pattern's R, on the host, (…, traits, traits, patterns)."""
        return np.stack(covariances[len(self.terms) :], axis=-1)[..., self.pattern_class]

    def patterns_of(self, block: Block) -> np.ndarray:
        """1 for each pattern that is of a residual block's class, and has one of its traits."""
        having = self.patterns[np.array(block.members)].max(axis=0)
        return having * (self.pattern_class == block.matrix - len(self.terms))

    def count_of(self, block: Block) -> int:
        """The number of levels, or of records, that inform a block, on the host."""
        if block.matrix < len(self.terms):
            return int(self.terms[block.matrix].relationship.count)
        return int(self.patterns_of(block) @ self._pattern_counts)

    @cached_property
    def _pattern_counts(self) -> np.ndarray:
        return np.bincount(self.pattern, minlength=self.patterns.shape[1])

    def effects_from(self, flat: np.ndarray) -> Effects:
        """The effects in a vector that `Effects.flat` made. Any leading axes stay in front."""
        shapes = [design.free.shape for design in self.fixed]
        shapes += [(len(term.traits), term.size) for term in self.terms]
        ends = pairwise(accumulate(map(math.prod, shapes), initial=0))
        parts = [
            flat[..., slice(*span)].reshape(*flat.shape[:-1], *shape)
            for span, shape in zip(ends, shapes, strict=True)
        ]
        return Effects(tuple(parts[: len(self.fixed)]), tuple(parts[len(self.fixed) :]))

    @property
    def has_a_large_matrix(self) -> bool:
        """Whether products with a relationship's arrays are most of a round."""
        return any(
            relationship.stored_bytes() + _BYTES_A_DENSE_ENTRY * len(relationship.dense_levels) ** 2
            > _LARGE_MATRIX_BYTES
            for relationship in (term.relationship for term in self.terms)
        )

    @property
    def has_dear_rounds(self) -> bool:
        """Whether a round takes so long that a run should make no more than it needs."""
        return self.has_a_large_matrix or self.size > _MANY_EFFECTS

    @property
    def size(self) -> int:
        """The number of effects."""
        fixed = sum(len(design.free) for design in self.fixed)
        return fixed + sum(len(term.traits) * term.size for term in self.terms)

    def free_effects(self) -> np.ndarray:
        """False for each effect held at zero, in the order of `Effects.flat`, on the host."""
        fixed = tuple(design.free for design in self.fixed)
        return Effects(fixed, tuple(term.free_effects() for term in self.terms)).flat()

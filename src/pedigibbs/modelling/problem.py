"""A `Problem`: the model that kernels see, with the labels that users see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pedigibbs.modelling.checks.assumptions import Finding
from pedigibbs.modelling.checks.identifiability import Confounding
from pedigibbs.modelling.conventions import Conventions
from pedigibbs.modelling.effects.fixed import FixedEffects
from pedigibbs.modelling.effects.fixed_priors import learned_names
from pedigibbs.modelling.effects.groups import FixedGroups
from pedigibbs.modelling.effects.labels import EffectLabels
from pedigibbs.modelling.effects.terms import TermDesign
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.component import Component, Subject
from pedigibbs.modelling.model.model import RESIDUALS, Model, label
from pedigibbs.modelling.model.terms import Term
from pedigibbs.modelling.priors import BlockPrior, central_values, reported_blocks
from pedigibbs.modelling.quantities.base import Base
from pedigibbs.modelling.quantities.derived import Derived
from pedigibbs.modelling.quantities.functionals import Functionals
from pedigibbs.modelling.quantities.means import Means
from pedigibbs.modelling.quantities.observed import ObservedScale
from pedigibbs.modelling.quantities.observed_parameters import observed_parameters
from pedigibbs.modelling.records.records import Records
from pedigibbs.modelling.relationships.related import Markers, Related
from pedigibbs.reading.config import Config
from pedigibbs.sampling.solvers.equations import Equations, trait_designs


@dataclass(frozen=True)
class Problem:
    """Everything that is known before sampling.

    Attributes:
        findings: Whether the records bear out what the components assume.
        start: The covariances at which chains start, if the config gives any.
        notes: What the user should be told.
    """

    config: Config
    model: Model
    layout: Layout
    priors: list[BlockPrior]
    labels: EffectLabels
    functionals: Functionals
    records: Records
    fixed: list[FixedEffects]
    terms: list[TermDesign]
    related: dict[str, Related]
    groups: FixedGroups | None
    observed_scales: list[ObservedScale]
    confounding: Confounding
    findings: list[Finding]
    start: Covariances | None
    notes: list[str]
    conventions: Conventions
    derived: Derived = field(default_factory=Derived)
    base: Base | None = None
    means: Means | None = None

    @cached_property
    def equations(self) -> Equations:
        """The mixed-model equations, on the host."""
        return Equations.of(self.model)

    @cached_property
    def predicting_designs(self) -> list[sp.csr_array]:
        """W of each trait, on every record that its predictor applies to."""
        return trait_designs(self.model.with_every_predictor())

    def in_user_units(self, trait: int, values: np.ndarray) -> np.ndarray:
        """A trait's records or latent values, from the model's units into the user's."""
        origin, units = self._origin_and_units(trait)
        return origin + units * values

    def in_model_units(self, trait: int, values: np.ndarray) -> np.ndarray:
        """Undo `in_user_units`."""
        origin, units = self._origin_and_units(trait)
        return (values - origin) / units

    def _origin_and_units(self, trait: int) -> tuple[float, np.ndarray | float]:
        intercept = sum(len(design.free) for design in self.model.fixed[:trait])
        loadings = self.model.fixed[trait].loadings
        weights = 1 if loadings is None else np.where(loadings > 0, loadings, 1)
        return self.labels.offset[intercept], self.layout.scales[trait] / weights

    @property
    def genetic(self) -> Term:
        """The genetic term, of a model that has one."""
        return self.model.terms[self.layout.genetic]

    def genetic_part(self, flat: np.ndarray) -> np.ndarray:
        """The genetic term's values, (…, effects, levels), among those of all effects."""
        return self.model.effects_from(flat).random[self.layout.genetic]

    @property
    def markers(self) -> Markers | None:
        """The markers of the genetic term, if it has any. Other terms' are in `related`."""
        return self.related["genetic"].markers if self.layout.has_genetic else None

    @cached_property
    def neutral(self) -> Covariances:
        """Covariances to start from, which owe nothing to a prior's guess."""
        return central_values(self.priors, self.layout, neutral=True)

    def parameters(self, covariances: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """Every reported function of the covariances, in the user's units.

        The covariances may be packed or not, and may have any leading axes.
        """
        blocks = reported_blocks(self.priors, self.layout)
        return self.layout.parameters(blocks, self.model.unpack(tuple(covariances)))

    def parameter_names(self) -> list[str]:
        """The names of all that a fit reports or keeps, but for the derived quantities."""
        latent = self.parameters(self.neutral)
        scales = ((scale, scale.at_zero()) for scale in self.observed_scales)
        names = [*latent, *observed_parameters(self.layout, scales, latent)]
        for name, unknowns in self.model.first_unknowns(self.neutral, None).items():
            component, subject = self.components[name]
            traced = {key: np.asarray(value) for key, value in component.traced(unknowns).items()}
            names += component.named(traced, subject) if traced else {}
        return [*names, *self.functionals.names]

    def tables(self, positions: Mapping[str, np.ndarray]) -> dict[str, pd.DataFrame]:
        """The tables, such as loadings, that components make of their positions, given by label."""
        parts: dict[str, list[pd.DataFrame]] = {}
        for name, position in positions.items():
            component, subject = self.components[name]
            for file, table in component.tables({"position": position}, subject).items():
                parts.setdefault(file, []).append(table)
        return {file: pd.concat(frames, ignore_index=True) for file, frames in parts.items()}

    @cached_property
    def components(self) -> dict[str, tuple[Component, Subject]]:
        """Each component with what it belongs to, by its label."""
        layout = self.layout
        subjects = {RESIDUALS: Subject("residual")}
        for trait, name in enumerate(layout.traits):
            subjects[label("family", trait)] = Subject(name, self.records.levels[trait])
            subjects[label("fixed", trait)] = Subject(name, learned_names(self.fixed[trait]))
        for index in layout.terms:
            subjects[label("relationship", index)] = Subject(layout.matrices[index].key[-1])
            subjects[label("effects", index)] = effects_subject(layout, index)
        for index, alike in enumerate(self.model.priors):
            block = next(iter(alike.blocks().values()))
            subjects[label("prior", index)] = block_subject(layout, block.matrix, block.members)
        components = self.model.components().items()
        return {name: (component, subjects[name]) for name, component in components}

    @cached_property
    def self_relationships(self) -> np.ndarray:
        """The prior variance of each genetic level, in genetic variances, such as 1 + F."""
        pedigree = self.records.pedigree
        assert pedigree is not None
        relationship = self.genetic.relationship
        diagonal = np.ones(len(pedigree)) if pedigree.ignore_inbreeding else 1 + pedigree.inbreeding
        if (added := relationship.added_variances()) is not None:
            return diagonal + added
        if self.related["genetic"].source:
            return relationship.diagonal()
        if not (pedigree.groups and pedigree.groups.random):
            return np.pad(diagonal, (relationship.size - len(diagonal), 0), constant_values=1)
        groups = range(len(pedigree.groups.names))
        shares = (relationship.gene_shares(np.eye(1, relationship.size, at)[0]) for at in groups)
        return np.pad(diagonal, (len(groups), 0)) + sum(share**2 for share in shares)

    @property
    def log_jacobian(self) -> float:
        """What turns the restricted log likelihood of the scaled model into the user's."""
        total = 0.0
        for effects, seen, scale in zip(
            self.fixed, self.records.observed, self.layout.scales, strict=True
        ):
            design = effects.design
            total -= (seen.sum() - design.free.sum()) * np.log(scale)
            total += np.log(np.abs(effects.readout.diagonal()[design.free])).sum()
            if design.loadings is not None:
                total += np.log(design.loadings[seen]).sum()
        if self.groups:
            total += self.groups.free.sum(axis=1) @ np.log(
                self.layout.row_units(self.layout.genetic)
            )
        return float(total)


def effects_subject(layout: Layout, term: int) -> Subject:
    """The names and units that the distribution of a term's effects reports its parameters in."""
    effects = layout.effects(term)
    return Subject(effects[0], effects, layout.row_units(term).tolist())


def block_subject(layout: Layout, matrix: int, members: Sequence[int]) -> Subject:
    """The names and units that the prior of a block reports its parameters in."""
    rows = layout.matrices[matrix]
    effects = [layout.effects(matrix)[row] for row in members]
    units = layout.row_units(matrix)[list(members)].tolist()
    return Subject(rows.key[-1] + rows.suffix, effects, units)

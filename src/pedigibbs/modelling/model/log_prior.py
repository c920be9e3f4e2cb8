"""The one log prior of a model's parameters, which every `Move` of the Gibbs kernel uses.

The *parameters* are the covariances, the fixed effects, and the unknowns of structures,
relationships and families. Random effects and latent values are not among them. Nor is an unknown
that only its own component's update changes, such as the degrees of freedom of Student's t.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.fixed_prior import Squares
from pedigibbs.modelling.model.model import Effects, Model, label
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.trees import Array


class Parameters(NamedTuple):
    """All that the log prior depends on.

    Attributes:
        unknowns: The components' unknowns, by their labels.
        squares: The sums of squares of the fixed effects of each trait that has a prior on them.
        roots: Any Cholesky roots of the `covariances` that are known already, by group of blocks.
    """

    covariances: Packed
    unknowns: Mapping[str, Any]
    squares: Mapping[int, Squares]
    roots: Mapping[int, Roots] = {}

    @staticmethod
    def of(
        model: Model, covariances: Packed, effects: Effects, unknowns: Mapping[str, Any]
    ) -> "Parameters":
        """Collect the parameters of one chain."""
        squares = {
            trait: stored(design.prior.squares(effects.fixed[trait], design.free))
            for trait, design in enumerate(model.fixed)
            if design.prior is not None
        }
        return Parameters(covariances, unknowns, squares)

    def with_covariances(self, covariances: Packed) -> "Parameters":
        """Replace the covariances, and forget their roots."""
        return self._replace(covariances=covariances, roots={})

    def with_unknowns(self, name: str, unknowns: Any) -> "Parameters":
        """Replace the unknowns of the component whose label is `name`."""
        return self._replace(unknowns={**self.unknowns, name: unknowns})


def log_prior(
    model: Model, parameters: Parameters, start: Parameters, without: Collection[int] = ()
) -> Array:
    """log p(parameters), up to a constant.

    A term is left out if all its arrays are the very objects that `start` has, since it is then
    constant. So a move pays only for what it changes, and cannot forget any of that. `without` has
    groups of blocks whose prior the caller allows for in another way, as a conjugate draw does.
    """
    changes = _Changes.between(start, parameters)
    terms = (
        *_of_covariances(model, parameters, changes, without),
        *_of_relationships(model, parameters, changes),
        *_of_traits(model, parameters, changes),
    )
    return sum(terms, 0.0)


class _Changes(NamedTuple):
    """The packed matrices, the components and the traits' fixed effects that have been replaced."""

    matrices: set[int]
    unknowns: set[str]
    squares: set[int]

    @staticmethod
    def between(start: Parameters, end: Parameters) -> "_Changes":
        def replaced(before: Mapping, after: Mapping) -> set:
            return {key for key in before if before[key] is not after[key]}

        return _Changes(
            replaced(dict(enumerate(start.covariances)), dict(enumerate(end.covariances))),
            replaced(start.unknowns, end.unknowns),
            replaced(start.squares, end.squares),
        )


def _of_covariances(
    model: Model, parameters: Parameters, changes: _Changes, without: Collection[int]
) -> Iterator[Array]:
    covariances = parameters.covariances
    residual_changed = len(model.terms) in changes.matrices
    for group, alike in model.matrix_priors.items():
        changed = alike.matrix in changes.matrices or (alike.prior.is_ratio and residual_changed)
        if changed and group not in without:
            roots = parameters.roots.get(group) or alike.roots(covariances)
            yield alike.log_prior(roots, covariances)
    for group, alike in model.structures.items():
        name = label("prior", group)
        if name in changes.unknowns or (alike.prior.is_ratio and residual_changed):
            _, log_density = alike.structure_at(parameters.unknowns[name], covariances)
            yield log_density


def _of_relationships(model: Model, parameters: Parameters, changes: _Changes) -> Iterator[Array]:
    for name, relationship in model.parametric.items():
        if name in changes.unknowns:
            yield relationship.at(parameters.unknowns[name]).log_prior()


def _of_traits(model: Model, parameters: Parameters, changes: _Changes) -> Iterator[Array]:
    """The priors of fixed effects and of a family's parameters, which may be in units of σ."""
    for trait, design in enumerate(model.fixed):
        of_fixed, of_family = label("fixed", trait), label("family", trait)
        unit_changed = design.has_unit and bool(changes.matrices)
        unit = design.prior.variance_unit(parameters.covariances) if design.prior else 1.0
        if design.prior and (
            unit_changed or trait in changes.squares or of_fixed in changes.unknowns
        ):
            spreads = parameters.unknowns.get(of_fixed, ())
            yield design.prior.log_density(parameters.squares[trait], unit, spreads)
        if trait in model.latent_families and (unit_changed or of_family in changes.unknowns):
            values = parameters.unknowns[of_family].parameters
            yield model.latent_families[trait].log_prior(values, unit)

"""From a config to a `Problem`, step by step."""

from dataclasses import replace

import numpy as np

from pedigibbs.errors import SettingError
from pedigibbs.messages import condensed
from pedigibbs.modelling.checks.assumptions import tested_assumptions
from pedigibbs.modelling.checks.design import design_messages
from pedigibbs.modelling.checks.identifiability import find_confounding
from pedigibbs.modelling.checks.propriety import check_propriety
from pedigibbs.modelling.checks.second_predictors import refuse_conflicts
from pedigibbs.modelling.checks.unused_keys import unused_keys
from pedigibbs.modelling.components import registered  # noqa: F401 (it fills the registries)
from pedigibbs.modelling.conventions import TODAY, Conventions
from pedigibbs.modelling.effects.fixed import build_fixed
from pedigibbs.modelling.effects.fixed_priors import record_times, with_fixed_priors
from pedigibbs.modelling.effects.groups import FixedGroups
from pedigibbs.modelling.effects.labels import label_effects
from pedigibbs.modelling.effects.stated_priors import with_stated_priors
from pedigibbs.modelling.effects.terms import TermDesign, build_terms
from pedigibbs.modelling.expansion import written_out
from pedigibbs.modelling.held import named_estimates, with_held_correlations, with_held_covariances
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.model.distributions import ResidualDistribution
from pedigibbs.modelling.model.family import Family, TraitColumns
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.terms import Term
from pedigibbs.modelling.priors import BlockPrior, read_priors
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.quantities.base import Base
from pedigibbs.modelling.quantities.derived import Derived
from pedigibbs.modelling.quantities.functionals import build_functionals
from pedigibbs.modelling.quantities.means import Design, build_means
from pedigibbs.modelling.quantities.observed import ObservedScale
from pedigibbs.modelling.records.pairing import with_rows_paired
from pedigibbs.modelling.records.records import Records, read_records, records_table
from pedigibbs.modelling.relationships.choice import refuse_unrelated_animals, relate
from pedigibbs.modelling.relationships.related import Related
from pedigibbs.modelling.residuals import (
    ResidualDesign,
    build_residuals,
    part_unlinked,
    with_held_residuals,
)
from pedigibbs.modelling.responses import Response, build_response
from pedigibbs.modelling.starts import starting_values
from pedigibbs.reading.config import Config
from pedigibbs.reading.inputs.estimates import EarlierEstimates
from pedigibbs.registry import FAMILIES, RESIDUAL_DISTRIBUTIONS


def build_problem(
    config: Config, conventions: Conventions = TODAY, held: EarlierEstimates | None = None
) -> Problem:
    """Read and check the data, and lay out the model. Its covariances may be `held` at a run's."""
    notes: list[str] = []
    held = held or named_estimates(config, notes)
    refuse_unrelated_animals(config)
    table = records_table(config, conventions.named_columns, notes)
    config = written_out(config, table)
    if held:
        config = with_held_correlations(config, held)
    records = read_records(config, table, conventions.fills_unneeded_gaps)
    findings = tested_assumptions(config, records, notes)
    if conventions.pairs_rows:
        config, records = with_rows_paired(config, records, notes)
    related, pedigree = relate(config, records, conventions, notes)
    records = replace(records, pedigree=pedigree)
    _refuse_meaningless_means(config, records)

    tables = config.priors.residual
    sampled = not held and (not tables or any(table.family != "fixed" for table in tables))
    residuals = build_residuals(config.traits, config.residuals.classes, records, sampled)
    responses = _responses(config, records, residuals, conventions, notes)
    fixed = [response.fixed for response in responses]
    terms = build_terms(
        config.traits, config.members, records, related, residuals.root_weights, notes
    )
    layout = _layout(config, responses, terms, residuals, conventions)
    groups = None
    if pedigree and pedigree.groups and not pedigree.groups.random:
        genetic = terms[layout.genetic]
        groups = FixedGroups.of(genetic.term, len(pedigree.groups.names), fixed, records.observed)
        groups.refuse_unbounded([response.family for response in responses], genetic.levels)
        terms[layout.genetic] = replace(genetic, term=replace(groups.term, free=groups.free))

    if held:
        config = with_held_covariances(config, layout, held)
    else:
        tables = part_unlinked(tables, config.traits, records.observed, notes)
        tables = with_held_residuals(tables, config.traits, is_default=not config.priors.residual)
        config = config.with_keys("priors", residual=tables)
    priors = read_priors(config.priors, layout)
    model = _model(config, responses, _with_distributions(terms, priors, related), residuals)
    group_count = related["genetic"].groups if records.pedigree else 0
    means = [response.mean for response in responses]
    labels = label_effects(layout, fixed, [design.levels for design in terms], group_count, means)
    times = record_times(config, records)
    model = with_fixed_priors(model, layout, config.priors.fixed_effects, times)
    model = with_stated_priors(model, labels, config.priors.effects)
    model = model.with_blocks([stated.block for stated in priors])
    fixed = [
        replace(effects, design=design) for effects, design in zip(fixed, model.fixed, strict=True)
    ]
    refuse_conflicts(config, model, records)
    check_propriety(model, priors, config.priors.allow_improper, notes)

    observed_scales = _observed_scales(config, model, responses, records, conventions)
    base = Base.of(config, labels, records)
    functionals = build_functionals(
        config, labels, fixed, groups, records, notes, base, conventions.most_traced_levels
    )
    start = config.sampler.start
    problem = Problem(
        config=config,
        model=model,
        layout=layout,
        priors=priors,
        labels=labels,
        functionals=functionals.with_predictors(observed_scales, fixed),
        records=records,
        fixed=fixed,
        terms=terms,
        related=related,
        groups=groups,
        observed_scales=observed_scales,
        confounding=find_confounding(model, layout, fixed),
        findings=findings,
        start=starting_values(start, priors, layout) if start else None,
        notes=notes,
        conventions=conventions,
        base=base,
        means=build_means(Design(config, records, labels, fixed, terms, groups), notes),
    )
    if config.derived:
        problem = replace(problem, derived=Derived.of(config.derived, problem.parameter_names()))
    notes = condensed([*notes, *design_messages(problem), *unused_keys(problem)])
    return replace(problem, notes=notes)


def _responses(
    config: Config,
    records: Records,
    residuals: ResidualDesign,
    conventions: Conventions,
    notes: list[str],
) -> list[Response]:
    responses = []
    for index, (name, trait) in enumerate(config.traits.items()):
        of_trait, predicted = records.of_trait(index), records.predicted[index]
        weights = residuals.root_weights[index]
        fixed = build_fixed(
            name, trait, of_trait, predicted, weights, conventions.main_effects_first
        )
        values, levels = records.read[index], records.levels[index]
        columns = TraitColumns(name, trait, of_trait.table, values, levels, of_trait.numbers, notes)
        responses.append(build_response(columns, fixed))
    return responses


def _observed_scales(
    config: Config,
    model: Model,
    responses: list[Response],
    records: Records,
    conventions: Conventions,
) -> list[ObservedScale]:
    """The observed scale of each trait that is no measurement, if all random effects are normal."""
    normal_residuals = RESIDUAL_DISTRIBUTIONS[config.residuals.distribution] is ResidualDistribution
    if not (normal_residuals and all(term.distribution.normal for term in model.terms)):
        return []
    scales = []
    for trait in model.latent_traits:
        response, predicted = responses[trait], records.predicted[trait]
        if response.family.continuous or trait in model.seconds:
            continue
        if (second := model.second_of(trait)) is None:
            scales.append(conventions.observed_scale(trait, response, predicted))
        else:
            scales += ObservedScale.of_both({trait: response, second: responses[second]}, predicted)
    return scales


def _layout(
    config: Config,
    responses: list[Response],
    terms: list[TermDesign],
    residuals: ResidualDesign,
    conventions: Conventions,
) -> Layout:
    prior_scales = tuple(response.prior_scale for response in responses)
    families = list(enumerate(response.family for response in responses))
    unscaled = tuple(at for at, family in families if family.scale_noise() is not None)
    return Layout(
        traits=tuple(config.traits),
        scales=tuple(response.scale for response in responses),
        matrices=(*(design.matrix for design in terms), *residuals.matrices),
        categorical=tuple(at for at, family in families if family.categorical),
        seconds=_seconds(config),
        unrecorded=tuple(at for at, family in families if not isinstance(family, Family)),
        prior_scales=prior_scales if conventions.scales_latent_priors else (),
        in_phenotypic_units=unscaled if config.priors.fixed_effects.units == "phenotypic" else (),
    )


def _seconds(config: Config) -> tuple[int, ...]:
    return tuple(at for at, trait in enumerate(config.traits.values()) if trait.part_of)


def _with_distributions(
    designs: list[TermDesign], priors: list[BlockPrior], related: dict[str, Related]
) -> list[Term]:
    terms = [design.term for design in designs]
    for stated in priors:
        if stated.distribution.normal:
            continue
        index = stated.block.matrix
        if relation := related.get(designs[index].matrix.key[-1]):
            present = {
                Feature.GENETIC_GROUPS: relation.groups,
                Feature.MARKERS_OR_MATRIX: relation.source,
            }
            stated.refuse({feature for feature, there in present.items() if there})
        distribution = stated.distribution.on(terms[index].relationship)
        terms[index] = replace(terms[index], distribution=distribution)
    return terms


def _model(
    config: Config, responses: list[Response], terms: list[Term], residuals: ResidualDesign
) -> Model:
    """The model, as yet without the priors of its covariances."""
    stated = RESIDUAL_DISTRIBUTIONS[config.residuals.distribution].from_table(config.residuals)
    model = Model(
        records=np.stack([response.scaled for response in responses]),
        patterns=residuals.patterns,
        pattern=residuals.pattern,
        pattern_class=residuals.pattern_class,
        families=tuple(response.family for response in responses),
        fixed=tuple(response.fixed.design for response in responses),
        terms=tuple(terms),
        residuals=stated,
        priors=(),
        complete=bool(residuals.patterns[:, 1:].all()),
        classes=len(residuals.matrices),
        seconds=_seconds(config),
    )
    of_seconds = (model.second_predictor(second).residuals() for second in model.seconds)
    return replace(model, residuals=next(filter(None, of_seconds), stated))


def _refuse_meaningless_means(config: Config, records: Records) -> None:
    if config.g_matrix.standardize != "mean":
        return
    for (name, trait), values in zip(config.traits.items(), records.values, strict=True):
        measured = FAMILIES[trait.family].continuous and trait.transform != "log"
        if (trait.direct or trait.sire) and not (measured and np.nanmin(values) >= 0):
            raise SettingError(
                ("g_matrix", "standardize"),
                f'{name} has negative, logged or latent values, so its mean is no unit. Use "sd".',
            )

"""Each Metropolis move of the Gibbs kernel on its own, where no sound move can hide a wrong one."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest
import test_joint_distribution as gaussian
import test_joint_families as families
import test_joint_structures as structures
from scipy import stats
from test_joint_families import six_levels_are_many  # noqa: F401

from pedigibbs import gibbs
from pedigibbs.modelling.components.covariances.factor_steps import WithoutSpecifics
from pedigibbs.modelling.components.dispersion.updates import DispersionRoot, DispersionScales
from pedigibbs.modelling.model import log_prior as priors
from pedigibbs.modelling.model.model import label
from pedigibbs.numerics.trees import cast
from pedigibbs.sampling.gibbs.effects.update import AllEffects
from pedigibbs.sampling.gibbs.latent.paths import LatentPaths
from pedigibbs.sampling.gibbs.latent.values import LatentValues
from pedigibbs.sampling.gibbs.moves import bins, contract, totals, without_leaves
from pedigibbs.sampling.gibbs.moves.exchanges import Exchange
from pedigibbs.sampling.gibbs.moves.fields import GivenEffects, Reshape
from pedigibbs.sampling.gibbs.moves.own_levels import Nugget, Stretch
from pedigibbs.sampling.gibbs.moves.rescale import Rescale
from pedigibbs.sampling.gibbs.moves.structures import RescaleStructure
from pedigibbs.sampling.gibbs.moves.without_field import WithoutField
from pedigibbs.sampling.gibbs.moves.without_leaves import GivenParents

in_a_field = partial(structures.departure, structures.field(), partial(joint.run_gibbs, wide=True))
DEPARTURES = {
    Rescale: partial(joint.worst_departure, gaussian.every_term(False), joint.run_gibbs),
    Exchange: partial(
        joint.worst_departure, gaussian.apart_with_permanent_effects(), joint.run_gibbs
    ),
    RescaleStructure: partial(structures.departure, structures.loadings(), joint.run_gibbs),
    WithoutSpecifics: partial(structures.departure, structures.separate_sites(), joint.run_gibbs),
    WithoutField: partial(structures.departure, structures.field(), joint.run_gibbs),
    Reshape: in_a_field,
    GivenEffects: in_a_field,
    Nugget: in_a_field,
    DispersionRoot: partial(structures.dispersion_departure, fixed_sd=3),
    DispersionScales: partial(structures.dispersion_departure, fixed_sd=3),
    LatentValues: partial(families.worst_departure, families.learned_spread()),
    LatentPaths: partial(families.worst_departure, families.one_count_each_beside_a_score()),
    Stretch: partial(families.worst_departure, families.ordinal_with_one_record_each()),
}
ALONE = {kind.__name__: ((kind,), departure) for kind, departure in DEPARTURES.items()}
WITHOUT_LEAVES = Rescale, GivenParents, AllEffects  # The last gives the leaves their effects again.
PROGENY = structures.progeny_trial, structures.progeny_with_loadings
ALONE |= {
    case.__name__: (WITHOUT_LEAVES, partial(structures.progeny_departure, case()))
    for case in (*PROGENY, structures.progeny_with_weights)
}


class Coordinates:
    """Every free parameter and effect of states like one, as a vector."""

    def __init__(self, state, model):
        self.state, self.model = state, model
        self.entries = [
            (block.matrix, row, column)
            for block in model.blocks
            if block.has_matrix_prior
            for at, row in enumerate(block.members)
            for column in block.members[: at + 1]
            if row != column or at not in block.prior.held_at_one()
        ]
        self.free = np.flatnonzero(model.free_effects())
        self.names = [name for name in state.unknowns if name.startswith(("prior", "rel", "fixed"))]
        self.families = [label("family", trait) for trait in model.latent_traits]

    def parts(self, state):
        matrices = self.model.unpack(state.covariances)
        return [
            jnp.array([matrices[matrix][row, column] for matrix, row, column in self.entries]),
            state.effects.flat()[self.free],
            *(state.unknowns[name] for name in self.names),
            *(state.unknowns[name].parameters for name in self.families),
        ]

    def of(self, state):
        return jnp.concatenate(self.parts(state))

    def state_at(self, vector):
        model, state = self.model, jax.tree.map(jnp.asarray, self.state)
        ends = np.cumsum([len(part) for part in self.parts(state)])
        entries, effects, *others = jnp.split(vector, ends[:-1])
        unknowns = state.unknowns | dict(zip(self.names, others, strict=False))
        for name, values in zip(self.families, others[len(self.names) :], strict=True):
            unknowns[name] = unknowns[name]._replace(parameters=values)
        matrices = list(model.unpack(state.covariances))
        for at, (matrix, row, column) in enumerate(self.entries):
            matrices[matrix] = matrices[matrix].at[(row, column), (column, row)].set(entries[at])
        covariances = model.pack(tuple(matrices))
        for group, alike in model.structures.items():
            value, _ = alike.structure_at(unknowns[label("prior", group)], covariances)
            covariances = alike.paste(covariances, value[None])
        effects = model.effects_from(state.effects.flat().at[self.free].set(effects))
        return replace(state, covariances=covariances, effects=effects, unknowns=unknowns)


def log_density(state, plan, with_effects):
    """Every term of the prior, worked out afresh, and perhaps the density of the random effects."""
    parameters = plan.parameters(state)
    others = jax.tree.map(jnp.zeros_like, parameters)
    total = priors.log_prior(plan.model, parameters, others)
    pairs = zip(plan.model.terms, state.effects.random, state.covariances, strict=False)
    for term, effects, covariance in pairs if with_effects else ():
        scatter = term.relationship.scatter(effects)
        total -= term.relationship.count * jnp.linalg.slogdet(covariance)[1] / 2
        total -= jnp.trace(jnp.linalg.solve(covariance, scatter)) / 2
    return total


def error_of_jacobian(move, state, plan):
    """A map's log prior ratio, less the one that Green's (1995) rule gives by differentiation.

    From x, a position p leads to x′, and some position q leads back. The right ratio is
    p(x′) / p(x) times the determinant of (x, p) → (x′, q).
    """
    coordinates = Coordinates(state, plan.model)
    plan = jax.tree.map(jnp.asarray, plan)

    def reached(vector, position):
        here = coordinates.state_at(vector)
        mapping = move.map(here, plan)
        there = mapping.state_at(position)
        with_effects = there.effects is not here.effects
        right = log_density(there, plan, with_effects) - log_density(here, plan, with_effects)
        stated = mapping.log_prior(position) - mapping.log_prior(mapping.position)
        return coordinates.of(there), (coordinates.of(there), stated - right)

    def position_of(vector):
        return move.map(coordinates.state_at(vector), plan).position

    start = np.asarray(coordinates.of(jax.tree.map(jnp.asarray, state)))
    position_of = joint.compiled(position_of, start)
    position = np.asarray(position_of(start))
    position = position + 0.02 * np.random.default_rng(0).normal(size=position.shape)
    step = joint.compiled(jax.jacfwd(reached, (0, 1), has_aux=True), start, position)
    forward, (end, excess) = jax.device_get(step(start, position))
    back = np.asarray(position_of(end))
    for _ in range(20):
        (by_end, by_back), (returned, _) = jax.device_get(step(end, back))
        back = back - np.linalg.pinv(by_back) @ (returned - start)
    np.testing.assert_allclose(returned, start, atol=1e-8)

    of_end = np.hstack(forward)
    of_back = np.linalg.pinv(by_back) @ (np.eye(*of_end.shape) - by_end @ of_end)
    return excess - np.linalg.slogdet(np.vstack([of_end, of_back]))[1]


def test_every_move_has_a_case():
    def kinds(kind):
        return {leaf for below in kind.__subclasses__() for leaf in kinds(below)} or {kind}

    assert kinds(contract.Move) == set(DEPARTURES)


@pytest.mark.thorough
@pytest.mark.parametrize(("kinds", "departure"), ALONE.values(), ids=ALONE)
def test_a_move_has_the_right_jacobian_and_keeps_the_joint_distribution(
    kinds, departure, monkeypatch
):
    run, errors = joint.run, []

    def checking_jacobians(step, states, plan, *others):
        state, plan_in_64_bits = cast((jax.tree.map(lambda leaf: leaf[0], states), plan), "float64")
        moves = (update for update in plan_in_64_bits.updates if isinstance(update, kinds[0]))
        errors.extend(error_of_jacobian(move, state, plan_in_64_bits) for move in moves)
        return run(step, states, plan, *others)

    monkeypatch.setattr(joint, "run", checking_jacobians)
    monkeypatch.setattr(contract, "_FIRST_SPREAD", 0.5)  # Long steps show an error sooner.
    with joint.only(*kinds), jax.enable_x64(True):
        score, statistic = departure()
    assert errors
    np.testing.assert_allclose(errors, 0, atol=1e-6)
    assert score < 4, statistic


@pytest.mark.thorough
@pytest.mark.parametrize("allowed_for", [True, False])
def test_crude_bins_keep_the_joint_distribution_only_with_their_error(allowed_for, monkeypatch):
    def crude(planner, usual):
        return 0.5 * planner.leaf_loadings

    def no_error(self, slots, residuals, covariances):
        return 0 * residuals.sum()

    monkeypatch.setattr(totals, "binned_loadings", crude)
    monkeypatch.setattr(without_leaves, "_LARGE_BLOCK", 2)
    if not allowed_for:
        monkeypatch.setattr(bins.Bins, "error", no_error)
    with joint.only(*WITHOUT_LEAVES):
        score, statistic = structures.progeny_departure(structures.progeny_with_weights())
    assert (score < 4) == allowed_for, (score, statistic)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "terms"),
    [(Nugget, "_of_covariances"), (Reshape, "_of_relationships"), (LatentValues, "_of_traits")],
)
def test_a_missing_term_of_the_prior_is_found(kind, terms, monkeypatch):
    monkeypatch.setattr(priors, terms, lambda *arguments: ())
    with joint.only(kind), jax.enable_x64(True):
        score, _ = DEPARTURES[kind]()
    assert score > 4


@pytest.mark.parametrize("case", PROGENY)
def test_without_the_leaves_a_move_has_the_likelihood_of_each_record(case, monkeypatch, x64):
    problem, _, _ = structures.progeny_problem(case())
    model = problem.model
    monkeypatch.setattr(without_leaves, "_MOST_SPREAD", np.inf)
    with joint.only(Rescale):
        plan = gibbs.prepare(model)
    state = jax.tree.map(lambda leaf: leaf[0], gibbs.start(plan, problem.neutral, 1, seed=1))
    state, plan = cast((state, plan), "float64")
    # The first animal is the dam of the last, and the two before the last lack a sire.
    mendelian = np.array([0, *[0.5] * 8, 0.75, 0.75, 0.5])
    weights = np.ones(model.records.shape)
    if "residuals" in case()[0]:
        weights[1] = structures.DATA["w"][:12]
        weights[1] /= weights[1, model.observed[1] > 0].mean()
    of_traits = np.eye(3)[:, model.terms[0].traits]

    def stated(step, state, plan):
        (move,) = plan.updates
        roots = move.map(state, plan)
        information, gradient, rest = move.regression(roots)
        value = step @ (gradient - information @ step / 2) + rest(step, roots.parameters_at(step))
        return value, roots.state_at(step)

    def stated_given_parents(factor, state, plan):
        totals = plan.updates[0].totals
        total = totals.total(state.covariances)
        covariances = totals.holding(total, (factor * state.covariances[0], *state.covariances[1:]))
        value = totals.log_ratio(totals.exceptions.scatter(state), total, covariances)
        return value, replace(state, covariances=covariances)

    def exact(state):
        genetic = of_traits @ state.covariances[0] @ of_traits.T
        residuals = model.records - problem.equations.fitted(state.effects.flat())
        by_pattern = model.by_pattern(model.unpack(state.covariances))
        total = 0
        for record, seen in enumerate(model.observed.T > 0):
            loadings = np.sqrt(mendelian[record] * weights[:, record])
            covariance = by_pattern[..., model.pattern[record]]
            covariance = covariance + np.outer(loadings, loadings) * genetic
            normal = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)])
            total += normal.logpdf(residuals[seen, record])
        return total

    steps = np.random.default_rng(0).normal(0, 0.05, (3, len(plan.updates[0].entries)))
    for function, places in (stated, steps), (stated_given_parents, np.array([0.8, 1, 1.1])):
        function = joint.compiled(function, places[0], state, plan)
        found = [jax.device_get(function(place, state, plan)) for place in places]
        assert np.ptp([value - exact(there) for value, there in found]) < 1e-9

"""The sites of a trial as a batch, where each is a trait with terms of its own, such as a field.

Given the effects that they share, such sites are independent. Each is then a small model of one
trait, whose records are its own less the shared effects. One round of such a model is compiled, and
runs on all sites at once. The shared terms follow in a round without the sites' own. So neither the
compilation nor a pass over the records is repeated for each site.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.blocks import Block
from pedigibbs.modelling.model.model import Effects, Model, label
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import pick
from pedigibbs.numerics.sparse import Places, resized
from pedigibbs.numerics.trees import Array, pad_alike, pytree, some_records, stack, static
from pedigibbs.sampling.gibbs.contract import Plan, Reduction, Round, State
from pedigibbs.sampling.gibbs.offers import Offer
from pedigibbs.sampling.kernel import Info

_NAME = "sites"
_FEWEST_SITES = 3


class Site(NamedTuple):
    """A `trait`, and the `terms` that act on no other."""

    trait: int
    terms: tuple[int, ...]

    def model(self, whole: Model) -> Model:
        """The site as a model of its own."""
        rows = np.flatnonzero(whole.observed[self.trait])
        terms = [some_records(whole.terms[index], rows) for index in self.terms]
        residual = whole.lone_block(len(whole.terms), self.trait)
        assert residual
        blocks = [Block(residual.prior, len(terms), (0,), 0)]
        blocks += [
            replace(block, matrix=self.terms.index(block.matrix), trait=0)
            for block in whole.blocks
            if block.matrix in self.terms
        ]
        model = Model(
            records=np.zeros((1, len(rows))),
            patterns=np.array([[0.0, 1.0]]),
            pattern=np.ones(len(rows), int),
            pattern_class=np.zeros(2, int),
            families=(some_records(whole.families[self.trait], rows),),
            fixed=(some_records(whole.fixed[self.trait], rows),),
            terms=tuple(replace(term, traits=(0,) * len(term.traits)) for term in terms),
            residuals=whole.residuals,
            priors=(),
            complete=True,
            classes=1,
        )
        return model.with_blocks(blocks)


@pytree
class _Batch:
    """Some `sites` whose `plans` are alike, on the first axis of every array.

    `values` has the place of each site's records among the flattened (records, slots).
    """

    plans: Plan
    values: Places
    sites: tuple[Site, ...] = static()

    @property
    def traits(self) -> list[int]:
        return [site.trait for site in self.sites]

    @property
    def terms(self) -> list[tuple[int, ...]]:
        """For each term of a site's model, that term's position at every site."""
        return list(zip(*(site.terms for site in self.sites), strict=True))

    def unknowns(
        self, unknowns: Mapping[str, Any], stacked: Callable[..., Array]
    ) -> dict[str, Any]:
        """The parameters of the sites' relationships, under the labels of a site's model."""
        return {
            label("relationship", at): stacked(
                [unknowns[label("relationship", one)] for one in terms]
            )
            for at, terms in enumerate(self.terms)
            if label("relationship", terms[0]) in unknowns
        }

    def cut(self, state: State, tuning: dict[str, Any]) -> State:
        """Each site's state."""
        model = self.plans.model
        fixed = _stacked([state.effects.fixed[trait] for trait in self.traits], model.fixed[0].free)
        random = tuple(
            _stacked([state.effects.random[one] for one in terms], term.relationship.weights)
            for terms, term in zip(self.terms, model.terms, strict=True)
        )
        of_terms = (jnp.stack([state.covariances[one] for one in terms]) for terms in self.terms)
        residual = pick(jnp.diagonal(state.covariances[-1]), self.traits)[:, None, None]
        residuals = self.values.read(state.residuals.reshape(-1)) * self.values.live
        return State(
            covariances=(*of_terms, residual),
            effects=Effects((fixed,), random),
            residuals=residuals[..., None],
            unknowns=self.unknowns(state.unknowns, jnp.stack),
            tuning=tuning,
            rounds=jnp.broadcast_to(state.rounds, len(self.sites)),
        )

    def paste(self, state: State, sites: State) -> State:
        """The whole state, with each site's in its place."""
        unknowns = dict(state.unknowns)
        for at, terms in enumerate(self.terms):
            if (positions := sites.unknowns.get(label("relationship", at))) is not None:
                unknowns |= {
                    label("relationship", one): positions[row] for row, one in enumerate(terms)
                }
        *covariances, residual = self.pasted_matrices(state.covariances, sites.covariances)
        residual = residual.at[self.traits, self.traits].set(sites.covariances[-1].reshape(-1))
        residuals = self.values.write(state.residuals.reshape(-1), sites.residuals[..., 0])
        return replace(
            state,
            covariances=(*covariances, residual),
            effects=self.pasted_effects(state.effects, sites.effects),
            residuals=residuals.reshape(state.residuals.shape),
            unknowns=unknowns,
        )

    def pasted_matrices(self, whole: Sequence[Array], of_sites: Sequence[Array]) -> list[Array]:
        """A matrix for each term, of which those of the sites' terms are replaced."""
        matrices = list(whole)
        for terms, values in zip(self.terms, of_sites, strict=False):
            for row, index in enumerate(terms):
                matrices[index] = values[row]
        return matrices

    def pasted_effects(self, whole: Effects, of_sites: Effects) -> Effects:
        for row, site in enumerate(self.sites):
            fixed = resized(of_sites.fixed[0][row], len(whole.fixed[site.trait]))
            whole = whole.with_fixed(site.trait, fixed)
            for index, values in zip(site.terms, of_sites.random, strict=True):
                whole = whole.with_random(index, resized(values[row], whole.random[index].shape[1]))
        return whole


def _stacked(parts: Sequence[Array], like: Array) -> Array:
    return jnp.stack([resized(part, like.shape[-1]) for part in parts])


@pytree
class SitesTogether(Reduction):
    """The model's first `shared` terms stay in it. All later ones are those of the `batches`."""

    batches: tuple[_Batch, ...]
    shared: int = static()

    @staticmethod
    def of(model: Model, sites: list[Site], prepare: Callable[[Model], Plan]) -> "SitesTogether":
        slots = Slots.of(model)
        alike: dict[Any, list[tuple[Site, tuple[Plan, Places]]]] = {}
        for site in sites:
            plan, rows = prepare(site.model(model)), np.flatnonzero(model.observed[site.trait])
            values = Places.of(rows * slots.width + slots.slot[site.trait])
            alike.setdefault(jax.tree.structure(plan), []).append((site, (plan, values)))
        batches = []
        for members in alike.values():
            of_batch, arrays = zip(*members, strict=True)
            plans, places = stack(pad_alike(arrays))
            batches.append(_Batch(plans, places, of_batch))
        return SitesTogether(tuple(batches), min(site.terms[0] for site in sites))

    def reduced(self, model: Model) -> Model:
        count = len(model.terms)
        priors = tuple(
            replace(alike, matrix=min(alike.matrix, self.shared))
            for alike in model.priors
            if not self.shared <= alike.matrix < count
        )
        return replace(model, terms=model.terms[: self.shared], priors=priors)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> dict[str, Any]:
        def of_batch(batch: _Batch) -> dict[str, Any]:
            first = jax.tree.map(
                lambda leaf: leaf[0], (batch.plans, batch.unknowns(unknowns, np.stack))
            )
            return stack([first[0].first_tuning(first[1])] * len(batch.sites))

        return {_NAME: tuple(map(of_batch, self.batches))}

    def around(self, key: Array, state: State, plan: Plan, round: Round) -> tuple[State, Info]:
        found, tunings = [], []
        for number, batch in enumerate(self.batches):
            keys = jax.random.split(jax.random.fold_in(key, number), len(batch.sites))
            sites = stored(batch.cut(state, state.tuning[_NAME][number]))
            with jax.named_scope(_NAME):
                sites, info = stored(
                    jax.vmap(partial(_given_the_rest, round))(keys, sites, batch.plans)
                )
            state = batch.paste(state, sites)
            found.append(info)
            tunings.append(sites.tuning)
        state = state.with_tuning(_NAME, tuple(tunings))

        shared = replace(
            state,
            covariances=(*state.covariances[: self.shared], state.covariances[-1]),
            effects=Effects(state.effects.fixed, state.effects.random[: self.shared]),
        )
        shared_key = jax.random.fold_in(key, len(self.batches))
        shared, info = _given_the_rest(round, shared_key, shared, plan)
        state = replace(
            shared,
            covariances=self._with_those_of_sites(shared.covariances, state.covariances),
            effects=self._with_effects_of_sites(shared.effects, state.effects),
        )
        return state, self._joined(state, info, found)

    def _with_those_of_sites(self, shared: Sequence[Array], whole: Sequence[Array]) -> tuple:
        return *shared[:-1], *whole[self.shared : -1], shared[-1]

    def _with_effects_of_sites(self, shared: Effects, whole: Effects) -> Effects:
        return Effects(shared.fixed, (*shared.random, *whole.random[self.shared :]))

    def _joined(self, state: State, shared: Info, of_batches: list[Info]) -> Info:
        """The by-products of the whole round. A statistic of the sites is their mean."""
        assert shared.expected and shared.scatters
        expected, scatters, statistics = state.effects, list(state.covariances), {}
        for number, (batch, info) in enumerate(zip(self.batches, of_batches, strict=True)):
            assert info.expected and info.scatters
            expected = batch.pasted_effects(expected, info.expected)
            scatters = batch.pasted_matrices(scatters, info.scatters)
            for name, values in info.statistics.items():
                statistics[f"{name}_{_NAME}_{number}"] = values.mean()
        return Info(
            expected=self._with_effects_of_sites(shared.expected, expected),
            scatters=self._with_those_of_sites(shared.scatters, scatters),
            statistics=shared.statistics | statistics,
        )


def _given_the_rest(round: Round, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
    """A round of part of a model, whose records are its own effects plus the residuals."""
    plan = plan.with_records(state.residuals)
    records = 2 * state.residuals - plan.with_effects(state, state.effects).residuals
    return round(key, state, plan.with_records(stored(records)))


def find_sites(model: Model) -> list[Site]:
    """The traits that have the last terms of a model to themselves."""
    terms: dict[int, tuple[int, ...]] = {}
    for index in reversed(range(len(model.terms))):
        term = model.terms[index]
        blocks = (block for block in model.blocks if block.matrix == index)
        is_simple = (
            term.distribution.normal and term.free is None and not term.relationship.has_parts
        )
        has_structure = any(block.free and not block.has_matrix_prior for block in blocks)
        if len(set(term.traits)) > 1 or has_structure or not is_simple:
            break
        terms[term.traits[0]] = index, *terms.get(term.traits[0], ())
    return [Site(*pair) for pair in sorted(terms.items())]


def offers(model: Model, prepare: Callable[[Model], Plan]) -> Iterator[Offer[Reduction]]:
    """The batch, if several traits have terms of their own. `prepare` plans one site's round."""
    sites = find_sites(model)
    if len(sites) < _FEWEST_SITES:
        return
    residuals = [model.lone_block(len(model.terms), site.trait) for site in sites]
    obstacles = {
        "the model is not Gaussian": not model.gaussian,
        "there are residual classes": model.classes > 1,
        "a prior bounds a ratio of variances": model.has_a_ratio,
        "a site's residual covaries with another": not all(residuals),
    }
    yield Offer("sites as a batch", partial(SitesTogether.of, model, sites, prepare), obstacles)

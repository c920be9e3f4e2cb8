"""One round's moves of a Dirichlet process, in order."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.components.dirichlet_process.atoms import Atoms
from pedigibbs.modelling.components.dirichlet_process.candidates import (
    Candidates,
    from_sticks,
    from_urn,
)
from pedigibbs.modelling.components.dirichlet_process.descent import Descent, Quadratic
from pedigibbs.modelling.components.dirichlet_process.labels import CANDIDATES, draw_labels
from pedigibbs.modelling.components.dirichlet_process.partition import Partition, Process
from pedigibbs.modelling.components.dirichlet_process.precision import (
    GammaPrior,
    given_clusters,
    within_bins,
)
from pedigibbs.modelling.components.dirichlet_process.split_merge import split_and_merge
from pedigibbs.modelling.model.model import label
from pedigibbs.modelling.model.relationship import Rooted
from pedigibbs.numerics.draws import noise, open_uniform, select
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import accepts
from pedigibbs.numerics.sparse import rows_at
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Current, EffectStep, Given
from pedigibbs.sampling.gibbs.effects.links import Links
from pedigibbs.sampling.gibbs.fixed_priors import FixedPriors
from pedigibbs.sampling.gibbs.planner import Planner

NEW_EFFECTS = 16
_PROBES = 20


class Clusters(NamedTuple):
    """The unknowns of a process, and what is traced of a round.

    Attributes:
        labels: Each level's cluster, which is named after its first member.
        count: The number of clusters.
        sticks, last_stick: Their number and the mass of the last, or zeros under the urn.
        new_effects: Draws for a new founder, less the mean effect.
    """

    precision: Array
    labels: Array
    count: Array
    sticks: Array
    last_stick: Array
    new_effects: Array


@pytree
class ProcessStep(EffectStep):
    """Draws a Dirichlet process's precision, its labels, and then its atoms with the intercept.

    Attributes:
        prior: The prior of the precision, or None if that is fixed.
        sizes, parent_sizes: For `Descent.separate`: of all levels, and of the parents if any.
        sticks: The number of sticks, or None for the urn.
        regroups: Whether whole clusters move too. Those moves are sequential, and sort.
    """

    descent: Descent
    links: Links
    prior: GammaPrior | None
    sizes: Array
    parent_sizes: Array | None
    term: int = static()
    sticks: int | None = static()
    regroups: bool = static()
    wide: bool = static()

    @staticmethod
    def of(
        planner: Planner, index: int, prior: GammaPrior | None, sticks: int | None
    ) -> "ProcessStep":
        """Plan the step for the term at `index`, which has one effect."""
        term = planner.model.terms[index]
        descent = Descent.of(term.relationship, planner.wide)
        links = Links.of(planner, planner.incidences[index], term.traits, np.arange(term.size))
        (incidence,) = planner.incidences[index]
        # A level moves by about one over the root of what its descendants' records tell of it.
        signs = np.random.default_rng(0).choice([-1, 1], (incidence.shape[0], _PROBES))
        probes = incidence.T @ signs
        information = (term.relationship.gene_shares(probes, transposed=True) ** 2).mean(axis=1)
        sizes = (1 + information) ** -0.5
        is_parent = np.isin(np.arange(term.size), descent.parents[descent.shares > 0])
        parent_sizes = sizes * is_parent if is_parent.any() else None
        regroups = not (planner.wide or planner.coupled)
        return ProcessStep(
            descent, links, prior, sizes, parent_sizes, index, sticks, regroups, planner.wide
        )

    def __call__(self, key: Array, current: Current, given: Given) -> Current:
        keys = iter(jax.random.split(key, 6))
        name = label("effects", self.term)
        term = given.model.terms[self.term]
        assert isinstance(term.relationship, Rooted)
        clusters: Clusters = current.unknowns[name]
        before = current.random[self.term][:, 0]
        whitened = term.relationship.whiten(before[None])[0]
        live = self.descent.deviations > 0
        partition = Partition(clusters.labels, rows_at(stored(whitened), clusters.labels) * live)
        process = Process(clusters.precision, given.covariances[self.term][0, 0], live)
        gradient = self.links.gradient(current.weighted)[0]
        at_start = stored(Quadratic(gradient, self.links.information(given)[0, 0]))

        def records_at(partition: Partition) -> Quadratic:
            return stored(at_start.after(self.descent.down(partition.values) - before))

        if self.prior:
            count = process.clusters(partition)
            precision = given_clusters(next(keys), self.prior, process, count, given.plan.choose)
            process = process._replace(precision=precision)
        if self.regroups:
            records = records_at(partition)
            process, partition = self._regrouped(next(keys), process, partition, records)
        candidates = self._candidates(next(keys), process, partition)
        records = records_at(partition)
        partition = draw_labels(
            next(keys), self.descent, partition, candidates, records, self.parent_sizes
        )

        (trait,) = term.traits
        intercept = _intercept_prior(current, given, trait)
        relaxation = given.plan.relaxation * given.plan.relaxed
        atoms = Atoms.of(
            self.descent, partition, process, records_at(partition), intercept, relaxation
        )
        change, shift = atoms.draw(next(keys), self.wide)
        whitened = stored((partition.values + change) * live)
        after = stored(self.descent.down(whitened)[:, None])

        clusters = Clusters(
            precision=process.precision,
            labels=partition.labels,
            count=process.clusters(partition),
            sticks=jnp.full((), self.sticks or 0, before.dtype),
            last_stick=candidates.last_stick,
            new_effects=_new_effects(next(keys), process, whitened),
        )
        return replace(
            current.with_term(self.term, after, after),
            fixed=current.fixed.at[0, trait].add(shift),
            weighted=self.links.moved(current.weighted, after - before[:, None] + shift, given),
            unknowns=current.unknowns | {name: clusters},
        )

    def _candidates(self, key: Array, process: Process, partition: Partition) -> Candidates:
        count = CANDIDATES * len(partition.labels)
        if self.sticks is None:
            return from_urn(key, partition, process, count)
        return from_sticks(key, partition, process, count, self.sticks)

    def _regrouped(
        self, key: Array, process: Process, partition: Partition, records: Quadratic
    ) -> tuple[Process, Partition]:
        bins_key, accept_key, separate_key, split_key = jax.random.split(key, 4)
        most = self.sticks or np.inf
        if self.prior:
            proposed = within_bins(bins_key, self.prior, process, partition, records)
            step = self.descent.down(proposed[1].values - partition.values)
            accepted = accepts(accept_key, records.of(step))
            accepted &= process.clusters(proposed[1]) <= most
            chosen = select(accepted, proposed, (process.precision, partition))
            precision, partition = stored(chosen)
            process = process._replace(precision=precision)
            records = records.after(jnp.where(accepted, step, 0))
        separated = self.descent.separate(separate_key, records, self.sizes)
        return process, split_and_merge(split_key, partition, process, separated, most)


def _intercept_prior(current: Current, given: Given, trait: int) -> tuple[Array, Array]:
    """The intercept less its prior mean, and its prior precision, given the other effects."""
    priors = FixedPriors.of(given.model, given.covariances, current.unknowns)
    unit_step = jnp.zeros_like(current.fixed).at[0, trait].set(1)
    precision, pull = priors.times(unit_step)[0, trait], priors.pull(current.fixed)[0, trait]
    return pull / jnp.where(precision > 0, precision, 1), precision


def _new_effects(key: Array, process: Process, whitened: Array) -> Array:
    """Draw new founders by the Pólya urn (eq. 3), less the mean, which the intercept could take."""
    pick_key, atom_key = jax.random.split(key)
    uniform = open_uniform(pick_key, (NEW_EFFECTS,), whitened.dtype)
    picks = uniform * (process.levels + process.precision)
    fresh = jnp.sqrt(process.variance) * noise(atom_key, picks.shape, picks.dtype)
    copied = whitened.at[picks.astype(jnp.int32)].get(mode="clip")
    return jnp.where(picks < process.levels, copied, fresh) - whitened.sum() / process.levels

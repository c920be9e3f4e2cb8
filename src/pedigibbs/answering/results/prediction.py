"""Breeding values of new or newly genotyped animals, from their markers or their parents."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pedigibbs.answering.results.evaluation import Evaluation
from pedigibbs.answering.results.markers import run_markers
from pedigibbs.errors import InputError, counted, listing
from pedigibbs.messages import Note
from pedigibbs.reading.config import Data, Genomic
from pedigibbs.reading.genotypes.matching.aligning import read_new_genotypes
from pedigibbs.reading.inputs.ids import spell_like
from pedigibbs.reading.pedigrees.pedigree import Pedigree, unrelated
from pedigibbs.reading.pedigrees.reading import read_pedigree
from pedigibbs.sampling.migrations.configs import conventions_of

_SAME_VALUE = 1e-3
"""In standard deviations of the breeding values, what rounding and a singular G's ridge explain."""


class _Marked(NamedTuple):
    """By animal: what its markers give, its posterior variance, and its prior one."""

    means: pd.DataFrame
    variances: pd.DataFrame
    priors: pd.DataFrame


def predict_animals(
    evaluation: Evaluation, data: Data, settings: Genomic, notes: list[str]
) -> pd.DataFrame:
    """The rows of `predictions.csv`, for the new animals of `data`'s files."""
    if not len(evaluation.breeding_values):
        raise InputError("This run has no genetic effect, so there is nothing to predict.")
    known = evaluation.means()
    pedigree = _new_pedigree(data, known.index.to_numpy(object), notes)
    marked = _Marked(known[:0], known[:0], known[:0])
    by_markers = marked.means
    if data.genotypes is not None:
        ids = np.concatenate([known.index.to_numpy(object), pedigree.ids])
        marked = _from_markers(evaluation, data, settings, ids, notes)
        by_markers = _without_seen_animals(evaluation, marked.means, notes)
    genotyped_ids = by_markers.index.to_numpy(object)
    pedigree = pedigree.with_founders(genotyped_ids[pedigree.find(genotyped_ids) < 0])

    animals = pd.Index(pedigree.ids, dtype=object)
    in_run = animals.isin(known.index)
    genotyped = animals.isin(by_markers.index)
    wanted = genotyped | ~in_run
    if not wanted.any():
        raise InputError(
            "Every animal in these files was in the run, and none has newly been genotyped. "
            "Its breeding_values.csv has them."
        )
    means, informed = _passed_down(pedigree, known, evaluation.polygenic_parts(), by_markers)

    newly_genotyped = pedigree.ids[genotyped & in_run]
    if len(newly_genotyped):
        notes.append(
            f"The run had {counted(len(newly_genotyped), 'animal')} without genotypes, now "
            f"predicted from markers: {listing(newly_genotyped)}. If they have records or recorded "
            "offspring, fit again with their genotypes, so that both count in full."
        )
    strangers = pedigree.ids[~informed]
    if len(strangers):
        notes.append(
            f"Predicted as 0, with no markers and no ancestor in the run: {listing(strangers)}. "
            "Check the ids of their parents in the pedigree."
        )
    if evaluation.info["config"].get("genetic_groups") and (pedigree.parents[:, ~in_run] < 0).any():
        notes.append(
            "An unknown parent of a new animal counted as 0. "
            "To put it in a genetic group, write the group's name in its place in the pedigree."
        )
    source = np.select([genotyped, informed], ["markers", "parents"], "none")[wanted]
    ids = pedigree.ids[wanted]
    variances, priors = _variances(evaluation, pedigree, marked, genotyped)
    reliabilities = (1 - variances / priors).clip(0, 1)
    means = means - evaluation.base_means()
    frames = []
    for at, (effect, trait) in enumerate(known.columns.tolist()):
        columns = {"animal": ids, "effect": effect, "trait": trait, "mean": means[wanted, at]}
        sd, reliability = np.sqrt(variances[wanted, at]), reliabilities[wanted, at]
        frames.append(pd.DataFrame(columns).assign(source=source, sd=sd, reliability=reliability))
    return pd.concat(frames, ignore_index=True)


def _variances(
    evaluation: Evaluation, pedigree: Pedigree, marked: _Marked, genotyped: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each animal's posterior and prior variance, (animals, effects).

    Without markers, the first is that of its parents' mean, plus its Mendelian variance. The
    parents' errors count as independent.
    """
    known = evaluation.error_variances()
    in_run = pd.Index(pedigree.ids, dtype=object).isin(known.index)
    genetic = evaluation.genetic_variances()
    variances = known.reindex(pedigree.ids, fill_value=0).to_numpy(float, copy=True)
    priors = np.outer(1 + pedigree.inbreeding, genetic)
    variances[genotyped] = marked.variances.loc[pedigree.ids[genotyped]]
    priors[genotyped] = marked.priors.loc[pedigree.ids[genotyped]]
    for generation in range(pedigree.generation.max() + 1):
        young = np.flatnonzero((pedigree.generation == generation) & ~in_run & ~genotyped)
        shares = pedigree.shares[:, young, None]
        inherited = np.where(shares > 0, shares**2 * variances[pedigree.parents[:, young]], 0)
        mendelian = np.outer(pedigree.mendelian_variance[young], genetic)
        variances[young] = inherited.sum(axis=0) + mendelian
    return variances, priors


def _new_pedigree(data: Data, known_ids: np.ndarray, notes: list[str]) -> Pedigree:
    """The pedigree of the new animals, with the run's spelling of the ids that it knows."""
    if data.pedigree is None:
        return unrelated(np.array([], object))
    pedigree = read_pedigree(data, notes).pedigree
    lines = np.arange(len(pedigree))
    ids = spell_like(known_ids, list(pedigree.ids), lines, "the pedigree", notes, all_new=True)
    return replace(pedigree, ids=ids)


def _passed_down(
    pedigree: Pedigree, known: pd.DataFrame, polygenic: pd.DataFrame, by_markers: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Each animal's breeding values, (animals, effects), and whether anything informs them.

    A genotyped animal has what its markers give, and a polygenic part: its own if the run has one,
    and else its parents' mean. Any other new animal has its parents' mean breeding value.
    """

    def in_order(table: pd.DataFrame) -> np.ndarray:
        ordered = table.reindex(index=pedigree.ids, columns=known.columns, fill_value=0)
        return ordered.to_numpy(float, copy=True)

    animals = pd.Index(pedigree.ids, dtype=object)
    in_run = animals.isin(known.index)
    genotyped = animals.isin(by_markers.index)
    means = in_order(known)
    parts = in_order(polygenic)
    marked = in_order(by_markers)
    informed = in_run | genotyped
    for generation in range(pedigree.generation.max() + 1):
        born = pedigree.generation == generation
        young = np.flatnonzero(born & ~in_run)
        parents = pedigree.parents[:, young]
        shares = pedigree.shares[:, young, None]
        parts[young] = (shares * parts[parents]).sum(axis=0)
        means[young] = (shares * means[parents]).sum(axis=0)
        means[born & genotyped] = marked[born & genotyped] + parts[born & genotyped]
        informed[young] |= (informed[parents] & (parents >= 0)).any(axis=0)
    return means, informed


def _from_markers(
    evaluation: Evaluation, data: Data, settings: Genomic, known_ids: np.ndarray, notes: list[str]
) -> _Marked:
    """Predict from genotypes. Means include the base, and variances the whole polygenic part."""
    if evaluation.markers is None:
        raise InputError(
            "This run had no genotypes, so it has no marker effects. Give a pedigree alone."
        )
    genomic = evaluation.info["genomic"]
    run = run_markers(evaluation.markers, genomic, evaluation.breeding_values["animal"].nunique())
    read = conventions_of(evaluation.info).read_new_dosages
    genotypes = read_new_genotypes(data, settings, run, known_ids, notes=notes, read=read)
    effects = evaluation.marker_effects(evaluation.markers).loc[genotypes.markers].to_numpy()
    bases = np.array([genomic["bases"][f"{effect}.{trait}"] for effect, trait in evaluation.labels])
    draws = evaluation.marker_draws
    if draws is None:
        draws = np.full((2, len(bases), len(run.markers) + 1), np.nan, np.float32)
    place = pd.Index([marker.name for marker in run.markers]).get_indexer(genotypes.markers)
    means, drawn, squares = bases, draws[..., -1:], 0
    for part, block in genotypes.blocks():
        means = means + block @ effects[part]
        drawn = drawn + draws[..., place[part]] @ block.T.astype(np.float32)
        squares += np.einsum("am,am->a", block, block)

    genetic = evaluation.genetic_variances()
    blend = evaluation.info["config"]["genomic"]["blend"]
    of_markers = genomic.get("weight", np.nan) * squares / genotypes.divisor
    priors = np.outer(of_markers + genomic.get("base", 0) + blend, genetic)
    variances = drawn.var(axis=0, ddof=1).T + blend * genetic
    ids = pd.Index(genotypes.ids, dtype=object)
    frames = (pd.DataFrame(values, ids, evaluation.labels) for values in (means, variances, priors))
    return _Marked(*frames)


def _without_seen_animals(
    evaluation: Evaluation, by_markers: pd.DataFrame, notes: list[str]
) -> pd.DataFrame:
    """The rows of `by_markers`, less those of the animals whose genotypes the run had."""
    genotyped = evaluation.info["genomic"].get("animals")
    if genotyped is None:
        genotyped = _explained_by_markers(evaluation, by_markers)
    seen = by_markers.index.isin(genotyped)
    if seen.any():
        notes.append(Note(f"Left out {counted(seen.sum(), 'animal')} whose genotypes the run had."))
    return by_markers[~seen]


def _explained_by_markers(evaluation: Evaluation, by_markers: pd.DataFrame) -> pd.Index:
    """The genotyped animals of a run that does not list them.

    In single-step, they are those whose breeding values the markers give back. In GBLUP, the run
    knows no others but recorded animals without genotypes, which it treats as having no relatives.
    """
    means = evaluation.means()
    shared = by_markers.index.intersection(means.index)
    if "polygenic" not in evaluation.breeding_values:
        return shared
    rebuilt = by_markers.loc[shared] + evaluation.polygenic_parts().loc[shared]
    gaps = (rebuilt - means.loc[shared]).abs()
    return shared[(gaps <= _SAME_VALUE * means.std()).all(axis=1)]

"""A paragraph of methods for a paper, from what a run records of itself."""

from collections.abc import Iterable, Iterator
from typing import Any

from pedigibbs.answering.reports.pages import number
from pedigibbs.answering.results.run import Run
from pedigibbs.errors import counted
from pedigibbs.reading.config import Config, Trait
from pedigibbs.registry import FAMILIES, RESIDUAL_DISTRIBUTIONS
from pedigibbs.sampling.kernels import KERNELS

Description = dict[str, list[dict[str, Any]]]
_ROLES = {
    "direct": "additive genetic",
    "sire": "sire",
    "maternal": "maternal genetic",
    "social": "social genetic",
}


def methods(run: Run) -> str:
    """A paragraph on a run's model, priors, sampler, diagnostics and software."""
    config = run.config
    description = run.info["description"]
    versions = run.info["versions"]
    software = f"pedigibbs {versions['pedigibbs']} (JAX {versions['jax']})"
    sentences = [
        f"We fitted a Bayesian mixed model with {software}.",
        *_traits(config, description),
        *_relationships(config, description),
        *_residuals(config),
        *_priors(config, description),
        *_sampling(run),
    ]
    return " ".join(filter(None, sentences))


def _joined(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _traits(config: Config, description: Description) -> Iterator[str]:
    """A sentence on each trait's model. Traits with the same model share one."""
    alike: dict[str, list[str]] = {}
    for row in description["traits"]:
        name = row["trait"]
        subject = f"{name} ({counted(row['records'], 'record')})"
        alike.setdefault(_model(config.traits[name]), []).append(subject)
    for model, names in alike.items():
        each = "each of " if len(names) > 1 else ""
        yield f"We analysed {each}{_joined(names)} as {model}."


def _model(trait: Trait) -> str:
    terms = ["an intercept"]
    if trait.fixed:
        terms.append(f"fixed effects of {_joined(trait.fixed)}")
    if trait.covariates:
        terms.append(f"regressions on {_joined(trait.covariates)}")
    if trait.genetic:
        terms.append(f"random {_joined(_ROLES[role] for role in trait.genetic)} effects")
    if trait.random:
        terms.append(f"random effects of {_joined(trait.random)}")
    for name, slopes in trait.slopes.items():
        if slopes:
            terms.append(f"random slopes of the {name} effect on {_joined(slopes)}")
    *first, last = terms
    listed = f"{', '.join(first)}, and {last}" if first else last
    return f"{FAMILIES[trait.family].describe(trait)}, with {listed}"


def _relationships(config: Config, description: Description) -> Iterator[str]:
    for pedigree in description["pedigree"]:
        animals = counted(pedigree["animals"], "animal")
        generations = counted(pedigree["generations"], "generation")
        inbreeding = "ignored" if config.data.ignore_inbreeding else "accounted for"
        yield f"The pedigree had {animals} in {generations}, and inbreeding was {inbreeding}."
    for row in description.get("relationships", []):
        yield (
            f"Relationships among the {row['levels']:,} levels of the {row['term']} term "
            f"came from {row['from']}."
        )
    if config.genetic_groups:
        kind = "random" if config.genetic_groups.random else "fixed"
        groups = counted(len(description["genetic groups"]), f"{kind} genetic group")
        yield f"Unknown parents belonged to {groups}."


def _residuals(config: Config) -> Iterator[str]:
    if config.residuals.classes:
        yield f"Each level of {config.residuals.classes} had its own residual covariance."
    yield RESIDUAL_DISTRIBUTIONS[config.residuals.distribution].describe(config.residuals)


def _priors(config: Config, description: Description) -> Iterator[str]:
    alike: dict[str, list[str]] = {}
    for row in description.get("priors of fixed effects", []):
        alike.setdefault(row["prior"], []).append(row["trait"])
    for prior, traits in alike.items():
        yield f"For {_joined(traits)}, the prior of fixed effects was {prior}."
    if sum(map(len, alike.values())) < len(config.traits):
        yield f"Fixed effects {'of the other traits ' if alike else ''}had flat priors."
    priors = (f"{row['prior']} for {row['effects']}" for row in description["priors"])
    yield f"The priors of the (co)variances were: {'; '.join(priors)}."
    if any("half_t" in row["prior"] for row in description["priors"]):
        yield "Here half_t is the prior of Huang and Wand (2013), with half-t standard deviations."


def _sampling(run: Run) -> Iterator[str]:
    info = run.info
    settings = run.config.sampler
    sampler = KERNELS[info["kernel"]].describe(info["proposal"])
    thinned = f", one every {settings.thin} rounds" if settings.thin > 1 else ""
    yield f"We ran {counted(info['chains'], 'chain')} of {sampler} (seed {settings.seed})."
    draws = counted(info["draws"], "draw")
    yield f"After {info['warmup']:,} rounds of warm-up we kept {draws} of each{thinned}."

    worst = info["diagnostics"]
    size = number(worst["ess"], 1)
    if "tail_ess" in worst:
        size += f" in the bulk and {number(worst['tail_ess'], 1)} in the tails"
    kind = "nested" if info["superchains"] else "rank-normalised split"
    verdict = "" if run.converged else ", which falls short of our target for convergence"
    yield (
        f"The lowest effective sample size was {size}, "
        f"and the highest {kind} R-hat was {number(worst['rhat'], 4)}{verdict}."
    )
    yield "We report posterior means with 95% highest-density intervals."

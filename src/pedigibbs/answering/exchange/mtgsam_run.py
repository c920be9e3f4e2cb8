"""The answers to MTGSRUN: priors, the length of the chain, and contrasts by equation number."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pedigibbs.answering.exchange.answers import Answers
from pedigibbs.answering.exchange.mtgsam_export import equation_labels
from pedigibbs.answering.exchange.setups import Setup
from pedigibbs.errors import InputError, SettingError
from pedigibbs.messages import Note
from pedigibbs.modelling.assembly import build_problem
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.quantities.functionals import contrast_row
from pedigibbs.reading.inputs.loading import load_config

_SECOND_SEEDS = 30_082
"""MTGSRUN's second seed is under this, so that the two seeds make one number."""
_OUR_SEEDS = 2**31


class _Element(NamedTuple):
    """One part of a contrast: an equation's number, its coefficient, and the line that has them."""

    equation: int
    coefficient: float
    line: int


@dataclass(frozen=True)
class _Prior:
    """A mean and a shape, for a whole matrix or for one group of its traits."""

    mean: list[list[float]]
    shape: int
    group: list[str] | None

    def table(self, sampled: bool) -> dict[str, Any]:
        """The prior as a config's table. A shape of 0 is flat if `sampled`, and else fixed."""
        groups = {"groups": [self.group]} if self.group else {}
        if self.shape > 0:
            return {"family": "inverse_wishart", "df": self.shape, "mean": self.mean, **groups}
        if self.shape == 0 and sampled:
            return {"family": "uniform", **groups}
        return {"family": "fixed", "value": self.mean, **groups}


def read_run(answers: Answers, setup: Setup) -> None:
    """Add the priors, the length of the chain, and what is to be written."""
    if answers.integer("the type of analysis", least=1, most=4) != 1:
        raise answers.fault(
            "this continues an analysis. Import the answers that started it, with option 1."
        )
    answers.skip_description()
    traits = setup.tables["traits"]

    answers.skip_prompt()
    maternal = sum("maternal" in trait for trait in traits.values())
    genetic = _prior(answers, "the genetic covariances", size=len(traits) + maternal)
    answers.skip_prompt()
    random = _random_priors(answers, traits)
    answers.skip_prompt()
    residual_groups = _groups(answers, "the residuals", list(traits))
    residual = _group_priors(answers, "the residuals", residual_groups)
    if len(random) > 1:
        setup.notes.append(
            f"The priors of the random effects were taken in the order {', '.join(random)}. "
            "Check that against MTGS83."
        )

    answers.integer("the rounds of Gauss-Seidel iteration")
    answers.numbers("the convergence criterion")
    rounds = answers.integer("the length of the chain")
    sampled = rounds > 0
    priors: dict[str, Any] = {"genetic": genetic.table(sampled)}
    for column, parts in random.items():
        priors.setdefault("random", {})[column] = [part.table(sampled) for part in parts]
    priors["residual"] = [part.table(sampled) for part in residual]
    setup.tables["priors"] = priors
    if sampled:
        _read_sampling(answers, setup, rounds)
    else:
        setup.notes.append("MTGSRUN was to solve the equations only. Use `pedigibbs solve`.")


def _read_sampling(answers: Answers, setup: Setup, rounds: int) -> None:
    warmup = answers.integer("the burn-in", most=rounds - 1)
    thin = answers.integer("the frequency of writing", least=1)
    answers.integer("the frequency of checkpoints")
    solutions = answers.flag("whether to write all solutions")
    contrasts = []
    if answers.flag("whether to write contrasts"):
        count = answers.integer("the number of contrasts", least=1)
        contrasts = [_read_contrast(answers) for _ in range(count)]
    first, second = [*answers.numbers("the two seeds"), 0][:2]
    setup.tables["sampler"] = {
        "chains": 1,
        "warmup": warmup,
        "draws": max((rounds - warmup) // thin, 1),
        "thin": thin,
        "seed": int(first * _SECOND_SEEDS + second) % _OUR_SEEDS,
    }
    fact = "[sampler] keeps MTGSAM's one chain of fixed length."
    setup.notes.append(Note(f"{fact} Delete that table to run until convergence."))
    if solutions or contrasts:
        _name_equations(answers.path, setup, solutions, contrasts)


def _read_contrast(answers: Answers) -> list[_Element]:
    elements = []
    for _ in range(answers.integer("the number of elements", least=1)):
        numbers = answers.numbers("an equation and its coefficient")
        if len(numbers) < 2:
            raise answers.fault("expected an equation and its coefficient.")
        elements.append(_Element(int(numbers[0]), numbers[1], answers.line))
    return elements


def _random_priors(answers: Answers, traits: dict[str, dict[str, Any]]) -> dict[str, list[_Prior]]:
    """The priors of each random column. The groups of all columns are asked for first."""
    traits_of: dict[str, list[str]] = {}
    for name, trait in traits.items():
        for column in dict.fromkeys(trait.get("random", [])):
            traits_of.setdefault(column, []).append(name)
    groups = {column: _groups(answers, column, names) for column, names in traits_of.items()}
    return {column: _group_priors(answers, column, parts) for column, parts in groups.items()}


def _prior(answers: Answers, what: str, size: int, group: list[str] | None = None) -> _Prior:
    mean = answers.matrix(what, size)
    shape = answers.integer(f"the shape for {what}", least=-1)
    if 0 < shape < size + 2:
        raise answers.fault(f"the shape for {what} must be −1, 0, or at least {size + 2}.")
    return _Prior(mean, shape, group)


def _groups(answers: Answers, what: str, traits: list[str]) -> list[list[str]]:
    """The groups of traits between which the covariances are held at zero."""
    if len(traits) == 1 or not answers.flag(f"whether covariances of {what} are held at zero"):
        return [traits]
    while True:
        groups: dict[int, list[str]] = {}
        for trait in traits:
            number = answers.integer(f"the group of {trait} for {what}", least=1, most=len(traits))
            groups.setdefault(number, []).append(trait)
        if answers.integer("the verification of the groups", most=2) == 1:
            return [groups[number] for number in sorted(groups)]


def _group_priors(answers: Answers, what: str, groups: list[list[str]]) -> list[_Prior]:
    return [
        _prior(answers, what, len(group), group if len(groups) > 1 else None) for group in groups
    ]


def _name_equations(
    path: Path, setup: Setup, solutions: bool, contrasts: list[list[_Element]]
) -> None:
    """Name the effects that MTGSAM numbers. That takes the levels in the data."""
    problem = build_problem(load_config(setup.tables))
    spans = problem.labels.spans
    levels = {span.name: span.real_levels.tolist() for span in spans}
    labels = equation_labels(problem.config, levels)
    numbered = [span for span in spans if span.effect != "intercept"]
    if solutions:
        setup.tables["output"] = {"keep": [span.name for span in numbered]}
    fixed = sum(len(span.real) for span in numbered if span.kind in ("fixed", "regression"))
    for number, parts in enumerate(contrasts, 1):
        if problem.groups and any(part.equation > fixed for part in parts):
            setup.notes.append(
                f"Contrast {number} was left out, since genetic groups shift the numbers of the "
                "random effects' equations. Write it by label under [contrasts]."
            )
            continue
        weights: dict[str, float] = {}
        for equation, coefficient, line in parts:
            if not 1 <= equation <= len(labels):
                raise InputError(
                    f"{path}, line {line}: the equations are numbered from 1 to {len(labels):,}."
                )
            for label, factor in _about_the_mean(problem, labels[equation - 1]).items():
                weights[label] = weights.get(label, 0) + coefficient * factor
        try:
            contrast_row(str(number), weights, problem.labels, problem.fixed, problem.groups)
            setup.tables.setdefault("contrasts", {})[str(number)] = weights
        except SettingError as error:
            setup.notes.append(f"Contrast {number}, {weights}, was left out. {error}")


def _about_the_mean(problem: Problem, label: str) -> dict[str, float]:
    """Write an effect of MTGSAM's as weights on our effects.

    Its regressions are on powers of x − m, where m is the mean, and ours are on powers of x. So
    its coefficient of the power k is Σⱼ C(j, k) mʲ⁻ᵏ bⱼ, over our coefficients bⱼ with j ≥ k.
    """
    traits = problem.config.traits.items()
    for (name, trait), values in zip(traits, problem.records.values, strict=True):
        labels = [f"{text}.{name}" for text in trait.covariates]
        powers = dict(zip(labels, trait.powers(), strict=True))
        if label in powers:
            column, degree = powers[label]
            mean = float(problem.records.numbers[column][np.isfinite(values)].mean())
            return {
                other: math.comb(power, degree) * mean ** (power - degree)
                for other, (other_column, power) in powers.items()
                if other_column == column and power >= degree
            }
    return {label: 1.0}

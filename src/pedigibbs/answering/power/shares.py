"""A term's share of a trait's phenotypic variance, and the truth at which it has another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pedigibbs.answering.simulation.on_design import covariances_of, with_covariances
from pedigibbs.errors import SettingError, listing, suggestion
from pedigibbs.modelling.layout import Contribution
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.runs.joint_draws import JointDraw
from pedigibbs.sampling.runs.traces import Arrays, family_parameters

_LEAST_RESIDUAL = 0.01
"""A share must leave the residual this much of the phenotypic variance."""


@dataclass(frozen=True)
class Share:
    """The `part` of a `problem`'s variance that `[power]` names.

    With residual classes, the phenotypic variance is the mean over the records.
    """

    problem: Problem
    part: Contribution

    @staticmethod
    def of(problem: Problem) -> "Share":
        layout, settings = problem.layout, problem.config.power
        parts = {
            (layout.matrices[part.matrix].roles[part.rows[0]], layout.traits[part.trait]): part
            for part in layout.contributions()
        }
        terms = list(dict.fromkeys(term for term, _ in parts))
        if settings.term not in terms:
            advice = suggestion(settings.term, terms)
            raise SettingError(("power", "term"), f"no trait has this random effect. {advice}")
        traits = [trait for term, trait in parts if term == settings.term]
        if settings.trait not in (None, *traits):
            cause = f"{settings.term} has a share of {listing(traits)}, and of no other trait."
            raise SettingError(("power", "trait"), cause)
        share = Share(problem, parts[settings.term, settings.trait or traits[0]])
        blocks = (block for block in problem.model.blocks if block.matrix == share.part.matrix)
        if not any(block.free for block in blocks if share.part.rows[0] in block.members):
            raise SettingError(("power", "term"), "its variance is held, so nothing can detect it.")
        return share

    @property
    def name(self) -> str:
        """The effect, as in "direct.weight"."""
        return self.part.variance.removeprefix("var(").removesuffix(")")

    def draws(self, trace: Arrays) -> np.ndarray:
        """The share at each draw of a trace."""
        matrices = covariances_of(self.problem, trace)
        whole = self._of_terms(matrices) + self._residual(matrices) + self._of_family(trace)
        return self.problem.layout.variance_of(self.part, matrices) / whole

    def truth_at(self, fitted: JointDraw, share: float) -> JointDraw:
        """Scale the term's effects to a share. The residual takes up the change, if it is free."""
        layout, part = self.problem.layout, self.part
        matrices = covariances_of(self.problem, fitted.trace)
        of_terms, residual = self._of_terms(matrices), self._residual(matrices)
        present = layout.variance_of(part, matrices)
        whole = of_terms + residual + self._of_family(fitted.trace)
        is_held = self.problem.model.families[part.trait].held_residual
        wanted = share * (whole - present) / (1 - share) if is_held else share * whole
        matrices[part.matrix] = _scaled(matrices[part.matrix], part.rows, wanted / present)
        if not is_held:
            left = residual + of_terms - self._of_terms(matrices)
            if left < _LEAST_RESIDUAL * whole:
                others = (of_terms - present) / whole
                raise SettingError(
                    ("power", "shares"),
                    f"a share of {share:g} leaves no residual, since the other terms have "
                    f"{others:.2f} of the variance. Give shares under {1 - others:.2f}.",
                )
            for index in layout.residuals:
                matrices[index] = _scaled(matrices[index], [part.trait], left / residual)
        return with_covariances(self.problem, fitted, matrices)

    def _of_terms(self, matrices: list[np.ndarray]) -> Any:
        return self.problem.layout.of_terms(matrices)[..., self.part.trait, self.part.trait]

    def _residual(self, matrices: list[np.ndarray]) -> Any:
        layout, trait = self.problem.layout, self.part.trait
        variances = [matrices[index][..., trait, trait] for index in layout.residuals]
        sizes = [layout.matrices[index].levels for index in layout.residuals]
        return np.average(variances, axis=0, weights=sizes)

    def _of_family(self, trace: Arrays) -> Any:
        family = self.problem.model.trait_families[self.part.trait]
        return family.overdispersion(family_parameters(trace, self.part.trait))


def _scaled(matrix: np.ndarray, rows: list[int], ratio: float) -> np.ndarray:
    """Multiply the variances of some rows by a ratio, and keep all correlations."""
    factors = np.where(np.isin(np.arange(len(matrix)), rows), np.sqrt(ratio), 1)
    return matrix * np.outer(factors, factors)

"""The true value of each parameter that an analysis of a simulation reports."""

import numpy as np

from pedigibbs.answering.simulation.simulation import Simulation
from pedigibbs.modelling.problem import Problem


def true_values(problem: Problem, simulation: Simulation) -> dict[str, float]:
    """The true values of the parameters that the simulation knows, by name."""
    known = dict(simulation.true_parameters.itertuples(index=False))
    for block in problem.model.blocks:
        if block.prior.is_ratio:
            name, variance, residual = problem.layout.ratio_names(block)
            known[name] = known.get(variance, np.nan) / known.get(residual, np.nan)
    known = _of_breeding_values(problem, simulation) | known
    return known | problem.derived.values(known)


def _of_breeding_values(problem: Problem, simulation: Simulation) -> dict[str, float]:
    """Each functional, such as response. It is NaN unless it depends on those values alone."""
    labels = problem.labels
    flat = np.full(problem.model.size, np.nan)
    spans = {(span.effect, span.trait): span for span in labels.spans if span.kind == "genetic"}
    units = labels.readout.diagonal()
    for (effect, trait), rows in simulation.true_values.groupby(["effect", "trait"]):
        if span := spans.get((effect, trait)):
            values = rows["value"].set_axis(rows["animal"].astype(str)).reindex(span.levels)
            flat[span.start : span.start + len(values)] = values / units[span.start]
    return problem.functionals.at(flat)

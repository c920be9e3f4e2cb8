"""A run as the files MTGS61, MTGS62 and MTGS63 (MTGSAM manual, chapter 5)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pedigibbs.answering.results.matrices import Matrices
from pedigibbs.answering.results.run import Run
from pedigibbs.errors import InputError, listing
from pedigibbs.reading.config import Config
from pedigibbs.reading.inputs.tables import sorted_levels
from pedigibbs.registry import FAMILIES

FILES = ("MTGS61", "MTGS62", "MTGS63")
_TITLES = {"genetic": "GENETIC", "random": "INDEPENDENT RANDOM", "residual": "RESIDUAL"}
_SHAPE_OF_A_CONSTANT = -1.0
_SHAPE_OF_ANY_OTHER = 0.0
"""This marks a block whose conditional distribution is no inverse Wishart."""


def equation_labels(config: Config, levels: Mapping[str, Sequence[str]]) -> list[str]:
    """The effects in the order of MTGSAM's equations.

    `levels` has those of each effect, under a name such as "sex.weight".
    """
    traits = config.traits.items()
    labels = [f"{text}.{name}" for name, trait in traits for text in trait.covariates]
    effects = [f"{factor}.{name}" for name, trait in traits for factor in trait.fixed]
    for name, trait in traits:
        if trait.direct or trait.sire:
            effects.append(f"{'direct' if trait.direct else 'sire'}.{name}")
    effects += [f"maternal.{name}" for name, trait in traits if trait.maternal]
    effects += [f"{column}.{name}" for name, trait in traits for column in trait.random]
    for effect in effects:
        _, in_order = sorted_levels(np.array(levels.get(effect, []), object))
        labels += [f"{effect}[{level}]" for level in in_order]
    return labels


class _Section(NamedTuple):
    """Columns of unit 61 and of unit 62, with a row for each draw, and their lines in unit 63."""

    observed: np.ndarray
    parameters: np.ndarray
    title: str
    shape: float | None = None
    group: int | str = ""


def export_mtgsam(run: Run, notes: list[str]) -> dict[str, bytes]:
    """MTGS61 to MTGS63, by name. A draw is a record of little-endian doubles, chain after chain."""
    _refuse_other_models(run.config)
    sections = _covariances(run.matrices, notes)
    contrasts = {name: draws for name, draws in run.draws.items() if name.startswith("contrast(")}
    if contrasts:
        parts = run.config.contrasts
        single = [f"contrast({name})" for name in parts if len(parts[name]) == 1]
        sections.append(_normal(run, "CONTRASTS", contrasts, single))
    levels = _levels(run)
    labels = equation_labels(run.config, levels)
    if labels and all(label in run.draws for label in labels):
        sections.append(_normal(run, "'SOLUTIONS'", _solutions(run, labels, levels), single=[]))

    observed = _doubles([section.observed for section in sections])
    parameters = _doubles([section.parameters for section in sections])
    index = _index(sections, equations=len(labels))
    return dict(zip(FILES, [observed, parameters, index.encode()], strict=True))


def _levels(run: Run) -> dict[str, list[str]]:
    """The levels of each effect on each trait."""
    levels = {}
    for table, column in ((run.effects, "level"), (run.breeding_values, "animal")):
        for (effect, trait), rows in table.groupby(["effect", "trait"]):
            levels[f"{effect}.{trait}"] = rows[column].tolist()
    return levels


def _solutions(run: Run, labels: list[str], levels: dict[str, list[str]]) -> dict[str, np.ndarray]:
    """The draws of each equation. MTGSAM has no intercept, so a trait's first factor carries it."""
    solutions = {label: run.draws[label] for label in labels}
    for name, trait in run.config.traits.items():
        if trait.fixed:
            effect = f"{trait.fixed[0]}.{name}"
            for level in levels[effect]:
                label = f"{effect}[{level}]"
                solutions[label] = solutions[label] + run.draws[f"intercept.{name}"]
    return solutions


def _doubles(columns: list[np.ndarray]) -> bytes:
    return np.hstack(columns).astype("<f8").tobytes()


def _index(sections: list[_Section], equations: int) -> str:
    """The text of unit 63, which says where each section starts in the other two."""
    lines = [_line("STRT61", "STRT62", "LENGTH", "SHAPE", "#", "DESCRIPTION")]
    start_61 = 1
    start_62 = 1
    for section in sections:
        title = section.title
        length_61 = section.observed.shape[1]
        length_62 = section.parameters.shape[1]
        if section.shape is None:
            lines += [
                _line(start_61, "", length_61, "", "", f"OBS {title} TO IUN61"),
                _line("", start_62, length_62, "", "", f"MEAN AND VAR OF {title} TO IUN62"),
            ]
        else:
            shape = f"{section.shape:.10g}"
            description = f"{title} (CO)VARIANCES"
            lines.append(_line(start_61, start_62, length_61, shape, section.group, description))
        start_61 += length_61
        start_62 += length_62
    return "\n".join([*lines, "", f"Total number of equations: {equations}", ""])


def _refuse_other_models(config: Config) -> None:
    """Refuse a model that MTGSAM does not fit, for which its files have no place."""
    found: dict[str, object] = {
        "genetic groups": config.genetic_groups,
        "selfed lines": config.data.selfing,
        "residual classes": config.residuals.classes,
    }
    for name, trait in config.traits.items():
        columns = {*trait.genetic.values(), *trait.random}
        found |= {
            f"the {trait.family} trait {name}": not FAMILIES[trait.family].continuous,
            f"the censoring of {name}": trait.censoring,
            f"the random slopes of {name}": any(trait.slopes.values()),
            f"the social effect on {name}": trait.social,
            f"the members of {name}": config.members.keys() & columns,
        }
        found |= {
            f"the covariate {text}": "factor(" in text or "legendre(" in text
            for text in trait.covariates
        }
    if refused := [what for what, present in found.items() if present]:
        raise InputError(
            f"MTGSAM's files have no place for {listing(refused)}. The draws are in posterior.nc."
        )


def _line(*cells: object) -> str:
    return "".join(f"{cell!s:>8}" for cell in cells[:-1]) + f"  {cells[-1]}"


def _covariances(matrices: Matrices, notes: list[str]) -> list[_Section]:
    """A section for each block, with the scale and shape of its inverse Wishart conditional."""
    layout = matrices.layout
    genetic = layout.genetic if layout.has_genetic else None  # MTGSAM has it first.
    has_ratios = any(stated.block.prior.is_ratio for stated in matrices.priors)
    blocks = list(zip(matrices.priors, matrices.counts, strict=True))
    blocks.sort(key=lambda pair: (pair[0].block.matrix != genetic, pair[0].block.matrix))
    sections: list[_Section] = []
    for stated, count in blocks:
        block = stated.block
        kind = layout.matrices[block.matrix].key[0]
        drawn = block.cut(matrices.covariances[block.matrix])
        bounds_others = kind == "residual" and has_ratios
        is_conjugate = stated.distribution.normal and not bounds_others
        if is_conjugate and (wishart := block.prior.wishart_parameters()):
            df, prior_scale = wishart
            # The manual's scale is the inverse of the sums of squares plus the prior's part.
            prior_part = prior_scale * block.cut(layout.units(block.matrix))
            scale = np.linalg.inv(block.cut(matrices.scatters[block.matrix]) + prior_part)
            shape = count + df
        elif block.free:
            scale = np.full_like(drawn, np.nan)
            shape = _SHAPE_OF_ANY_OTHER
            notes.append(
                f"{'.'.join(stated.key)} has no inverse Wishart conditional, "
                "so its shape is 0 and its part of MTGS62 is NaN."
            )
        else:
            scale = np.zeros_like(drawn)
            shape = _SHAPE_OF_A_CONSTANT

        title = _TITLES[kind]
        number = 1 + sum(section.title == title for section in sections)
        columns, rows = np.triu_indices(len(block.members))
        section = _Section(
            observed=drawn[:, rows, columns],
            parameters=scale[:, rows, columns],
            title=title,
            shape=shape,
            group="" if kind == "genetic" else number,
        )
        sections.append(section)
    return sections


def _normal(run: Run, title: str, draws: Mapping[str, np.ndarray], single: list[str]) -> _Section:
    """A section of effects, each with a mean and a variance.

    Those of a `single` effect are its conditional ones, if every draw has them. Any other effect
    gets its value and 0.
    """
    group = run.tree["conditionals"]
    at_every_draw = group.sizes.get("look") == group.sizes["draw"]
    known = group["functional"].to_numpy().tolist() if at_every_draw else []
    parameters = []
    for name, values in draws.items():
        if name in single and name in known:
            mean = group["mean"].sel(functional=name).to_numpy()
            sd = group["sd"].sel(functional=name).to_numpy()
            parameters += [mean, sd**2]
        else:
            parameters += [values, np.zeros_like(values)]
    return _Section(
        observed=np.column_stack([values.ravel() for values in draws.values()]),
        parameters=np.column_stack([part.ravel() for part in parameters]),
        title=title,
    )

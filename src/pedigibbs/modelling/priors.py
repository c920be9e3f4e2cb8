"""From the `[priors]` tables of a config to prior objects in the model's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pedigibbs.errors import SettingError, listing, suggestion
from pedigibbs.modelling.components.covariances.unit_variances import with_unit_variances
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.model.blocks import Block, Covariances
from pedigibbs.modelling.model.component import Component
from pedigibbs.modelling.model.distributions import EffectDistribution
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.prior_table import PriorTable
from pedigibbs.reading import config
from pedigibbs.registry import PRIORS

Key = tuple[str, ...]
_RESIDUAL = ("residual",)
_UNIT = config.Prior.model_construct(family="fixed", value=[[1.0]])


@dataclass(frozen=True)
class BlockPrior:
    """A block with the table that set its prior, and where the config has that.

    Attributes:
        centre: The prior's central value, if it names one.
        distribution: That of the term's effects.
    """

    block: Block
    table: config.Prior
    key: Key
    centre: np.ndarray | None
    distribution: EffectDistribution

    def refuse(self, present: set[Feature]) -> None:
        """Refuse a prior or a distribution that cannot go with some features of the model."""
        parts: tuple[Component, ...] = self.block.prior, self.distribution
        for part in parts:
            if reason := part.refusal(present):
                raise SettingError(self.key, f"{reason}.")


def is_of_markers(tables: Sequence[config.Prior]) -> bool:
    """Whether some table is a prior on each marker's effect."""
    return any(getattr(PRIORS[table.family], "is_of_markers", False) for table in tables)


def reported_blocks(priors: Sequence[BlockPrior], layout: Layout) -> list[Block]:
    """The blocks to report. Breeding values covary even if the markers' effects do not."""
    blocks = []
    for stated in priors:
        block = stated.block
        if not stated.distribution.is_of_markers:
            blocks.append(block)
        elif block.members == (0,):
            blocks.append(replace(block, members=tuple(range(len(layout.effects(block.matrix))))))
    return blocks


def read_priors(section: config.Priors, layout: Layout) -> list[BlockPrior]:
    """The blocks of every covariance matrix. The residual's are first: ratios refer to them."""
    tables: dict[Key, list[config.Prior]]
    tables = {("genetic",): section.genetic, _RESIDUAL: section.residual}
    tables |= {("random", column): listed for column, listed in section.random.items()}
    _refuse_unknown_names(tables, layout)
    priors = []
    for index in (*layout.residuals, *layout.terms):
        matrix = layout.matrices[index]
        applying = [
            table
            for table in tables.get(matrix.key, [])
            if not table.classes or matrix.residual_class in table.classes
        ]
        for table, spanned, group in _grouped(applying, layout, index):
            priors.append(_block_prior(table, layout, index, spanned, group))

    covarying = {
        trait
        for stated in priors
        if stated.block.matrix in layout.residuals and len(stated.block.members) > 1
        for trait in stated.block.members
    }
    for stated in priors:
        stated.refuse(_features(stated.block, layout, covarying))
    return priors


def _refuse_unknown_names(tables: dict[Key, list[config.Prior]], layout: Layout) -> None:
    keys = {matrix.key for matrix in layout.matrices}
    columns = [matrix.key[-1] for matrix in layout.matrices if matrix.key[0] == "random"]
    classes = [matrix.residual_class for matrix in layout.matrices if matrix.residual_class]
    for key, listed in tables.items():
        if listed and key not in keys:
            advice = suggestion(key[-1], columns) if key[0] == "random" else ""
            raise SettingError(("priors", *key), f"no trait has this effect. {advice}".strip())
        for name in (name for table in listed for name in table.classes or ()):
            if key != _RESIDUAL or name not in classes:
                advice = "Only the residual has classes."
                if key == _RESIDUAL:
                    advice = suggestion(name, classes)
                cause = f"there is no class {name!r}. {advice}"
                raise SettingError(("priors", *key, "classes"), cause)


def _grouped(
    tables: list[config.Prior], layout: Layout, index: int
) -> list[tuple[config.Prior, list[int], list[int]]]:
    """For each block of a matrix: its table, the rows that the table spans, and the block's."""
    matrix = layout.matrices[index]
    key = ("priors", *matrix.key)
    names = layout.effects(index)
    alone = layout.seconds if matrix.is_residual else ()
    free = [name for row, name in enumerate(names) if row not in alone]
    rows_of: dict[str, set[int]] = {}
    for row, trait in enumerate(matrix.traits):
        for word in (names[row], layout.traits[trait], matrix.roles[row], matrix.names[row]):
            rows_of.setdefault(word, set()).add(row)

    def members(group: list[str]) -> list[int]:
        for word in group:
            if word not in rows_of:
                cause = f"{word!r} is not in this matrix. {suggestion(word, rows_of)}"
                raise SettingError((*key, "groups"), cause)
            if len(rows_of[word]) == 1 and rows_of[word] <= set(alone):
                cause = f"{word!r} is a second predictor, which has no residual covariance to set."
                raise SettingError((*key, "groups"), cause)
        return sorted({row for word in group for row in rows_of[word]} - set(alone))

    if is_of_markers(tables):
        if not matrix.is_genetic or len(tables) > 1 or tables[0].groups:
            cause = "a mixture is the one prior of the whole genetic term, without `groups`."
            raise SettingError(key, cause)
        rows = list(range(len(names)))
        return [(tables[0], rows, [row]) for row in rows]
    blocks = []
    for table in tables:
        groups = [members(group) for group in table.groups or [free]]
        spanned = sorted(row for group in groups for row in group)
        blocks += [(table, spanned, group) for group in groups]
    covered = [row for _, _, group in blocks for row in group]
    if len(set(covered)) < len(covered):
        cause = "an effect is in two groups. Give each table `groups` that do not overlap."
        raise SettingError(key, cause)
    if rest := sorted(set(range(len(names))) - {*covered, *alone}):
        blocks.append((config.Prior(), rest, rest))
    return blocks + [(_UNIT, [row], [row]) for row in alone]


def _block_prior(
    table: config.Prior, layout: Layout, index: int, spanned: list[int], group: list[int]
) -> BlockPrior:
    matrix = layout.matrices[index]
    key = ("priors", *matrix.key)
    names = layout.effects(index)
    traits = [matrix.traits[row] for row in group]
    settings = table
    distribution = EffectDistribution()
    if issubclass(named := PRIORS[table.family], EffectDistribution):
        distribution = named.from_table(table, index, matrix.levels)
        settings = named.covariance_table(table, key)
        if len(matrix.roles) > 1 and (reason := distribution.refusal([Feature.SEVERAL_EFFECTS])):
            raise SettingError(key, f"{reason}.")

    reader = PriorTable(
        settings=settings,
        key=key,
        names=[names[row] for row in spanned],
        rows=[spanned.index(row) for row in group],
        units=layout.row_units(index)[group],
        residual_unit=layout.row_units(-1)[traits[0]],
        default_scales=np.array(layout.prior_scales or [1.0] * len(layout.traits))[traits],
    )
    kind = PRIORS[settings.family]
    if kind.single and len(group) > 1:
        raise reader.error(
            "family",
            f"{settings.family} is a prior for one variance, but this matrix holds "
            f"{listing(reader.names)}. Use another family, or put each effect in a group of its "
            "own with `groups`.",
        )
    stated = kind.from_table(reader)
    held = [at for at, trait in enumerate(traits) if trait in layout.categorical]
    if matrix.is_residual and held:
        stated = with_unit_variances(stated, reader, held)
    block = Block(stated.prior, index, tuple(group), traits[0])
    return BlockPrior(block, table, key, stated.centre, distribution)


def _features(block: Block, layout: Layout, covarying: set[int]) -> set[Feature]:
    """A block's features in the layout. `covarying` has the traits whose residuals covary."""
    matrix = layout.matrices[block.matrix]
    present = {
        Feature.BEING_THE_RESIDUAL: matrix.is_residual,
        Feature.RESIDUAL_CLASSES: len(layout.residuals) > 1,
        Feature.RESIDUAL_COVARIANCE: block.trait in covarying,
        Feature.SLOPES_OR_MEMBERS: bool(matrix.moments),
    }
    return {feature for feature, there in present.items() if there}


def central_values(
    priors: Sequence[BlockPrior], layout: Layout, neutral: bool = False
) -> Covariances:
    """The value that each prior names, or else a neutral share of the variance, inside any bounds.

    With `neutral`, only fixed blocks keep their own value.
    """
    matrices = [layout.shares(index) for index in range(len(layout.matrices))]
    for stated in priors:
        block = stated.block
        value = stated.centre
        if value is None:
            value = block.prior.mean_given(block.residual(matrices))
        if value is None or (neutral and block.free):
            value = block.cut(matrices[block.matrix])
        places = np.ix_(block.members, block.members)
        matrices[block.matrix][places] = block.within_bounds(value, matrices)
    return tuple(matrices)

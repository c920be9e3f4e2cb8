"""The arrays of an earlier checkpoint, under today's names and in today's layout."""

import re

import numpy as np

from pedigibbs.modelling.model.model import RESIDUALS, Model, label
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics.trees import Shapes

Arrays = dict[str, np.ndarray]


def states(old: Arrays, model: Model, rounds: int) -> Arrays:
    """The states of format 1 under today's names, after so many `rounds` of each chain."""
    named = _packed(
        {name.removeprefix("states/"): rows for name, rows in old.items()}, model, "covariances"
    )
    process = _process_label(model)
    renamed = {
        "df": f"unknowns/{RESIDUALS}/df",
        "weights": f"unknowns/{RESIDUALS}/weights",
        "clusters/precision": f"unknowns/{process}/precision",
        "clusters/labels": f"unknowns/{process}/labels",
        "walker/position": "position",
    }
    named = {
        renamed.get(name, re.sub("^walker/", "tuning/", name)): rows for name, rows in named.items()
    }
    for trait in model.latent_traits:
        named[f"unknowns/{label('family', trait)}/values"] = named["latent"][:, trait]
        named[f"unknowns/{label('family', trait)}/parameters"] = named[f"thresholds/{trait}"]
    if "residuals" in named and named["residuals"].shape[-1] >= len(model.pattern):
        slots = Slots.of(model)
        observed = named["residuals"][..., : len(model.pattern)] * model.observed
        named["residuals"] = np.stack([slots.gather(chain) for chain in observed])
    if "log_weight" in named:  # The next round works it out afresh, at the same position.
        named["log_weight"] = np.full_like(named["log_weight"], -np.inf)
    named.setdefault("rounds", np.full(len(named["covariances/0"]), rounds))
    return {f"states/{name}": rows for name, rows in named.items()}


def in_layout_of(blank: Arrays, old: Arrays, unpadded: Shapes) -> Arrays:
    """Stored states with today's arrays and padding.

    Args:
        blank: Today's states before any round. They supply what the `old` ones lack.
        unpadded: The shapes of one chain's state, without any padding.
    """
    counts_of_moves = (path for path in blank if path.endswith("/moves"))
    # An update that is new would otherwise adapt while draws are kept.
    has_adapted = {
        path: np.full_like(blank[path], old["states/rounds"].max())
        for path in counts_of_moves
        if "states/rounds" in old
    }
    stored = has_adapted | old
    return {
        path: _padded_anew(stored.get(path, like), unpadded[path], like)
        for path, like in blank.items()
    }


def _padded_anew(rows: np.ndarray, unpadded: list[int], like: np.ndarray) -> np.ndarray:
    """An array without its old padding, and with today's. One that is too small stays as it is."""
    shape = len(like), *unpadded
    if rows.ndim != like.ndim or np.less(rows.shape, shape).any():
        return rows
    padded = np.zeros_like(like)
    real = tuple(map(slice, shape))
    padded[real] = rows[real]
    return padded


def tuned(old: Arrays) -> Arrays:
    """A stored proposal under today's names. Version 0.1 kept every variance on the log scale."""
    if not old:
        return old
    zeros = np.zeros_like(old["tuned/proposal/centre"])
    names = {"rooted": "bent", "log_switch": "knee"}
    return {name: rows for name, rows in old.items() if "/bend/" not in name} | {
        f"tuned/proposal/scales/{new}": old.get(f"tuned/proposal/bend/{name}", zeros)
        for new, name in names.items()
    }


def sums(old: Arrays, empty: Arrays) -> Arrays:
    """Stored running sums under today's names. Version 0.1 had none for reliabilities."""
    named = {
        f"{RESIDUALS}/weight" if name == "weights" else name: rows for name, rows in old.items()
    }
    return {name: named.get(name, zeros) for name, zeros in empty.items()}


def trace(old: Arrays, model: Model, with_effects: bool) -> Arrays:
    """A piece of the trace of format 1, under today's names."""
    process = f"components/{_process_label(model)}"
    renamed = {
        "parameters/df": f"components/{RESIDUALS}/df",
        "parameters/precision": f"{process}/precision",
        "parameters/clusters": f"{process}/count",
        "statistics/predictive": f"{process}/new_effects",
    }
    for trait in model.latent_traits:
        family = f"components/{label('family', trait)}"
        renamed[f"parameters/thresholds/{trait}"] = f"{family}/parameters"
    named = {renamed.get(name, name): rows for name, rows in old.items()}
    if "parameters/clusters" in old:
        zeros = np.zeros_like(old["parameters/precision"])
        named |= {f"{process}/sticks": zeros, f"{process}/last_stick": zeros}
    if not with_effects:
        named.pop("conditionals", None)
    return _packed(_packed(named, model, "covariances"), model, "scatters")


def _process_label(model: Model) -> str:
    """Only one term could have effects that are not normal."""
    others = [index for index, term in enumerate(model.terms) if not term.distribution.normal]
    return label("effects", others[0] if others else 0)


def _packed(named: Arrays, model: Model, kind: str) -> Arrays:
    """Stack the residual classes' matrices of one `kind`, which format 1 kept apart."""
    names = [f"{kind}/{index}" for index in range(len(model.terms) + model.classes)]
    if not all(name in named for name in names):
        return named
    packed = model.pack(tuple(named[name] for name in names))
    others = {name: rows for name, rows in named.items() if name not in names}
    return others | dict(zip(names, packed, strict=False))

"""Draws as an ArviZ-ready `xarray.DataTree`, and back."""

import json
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pedigibbs.modelling.model.distributions import EffectDistribution
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.runs.snapshots import conditioned_rows
from pedigibbs.sampling.runs.traces import Arrays, traced_by, under, variation_draws

if TYPE_CHECKING:
    import xarray as xr

_PER_DRAW = ("chain", "draw")
_STACKED = "parameter"
_MOST_STORED_VARIABLES = 1000


def draws_tree(problem: Problem, draws: Arrays, trace: Arrays) -> "xr.DataTree":
    """A run's groups. `conditionals` has the matrices, and what densities are made of."""
    import xarray as xr

    statistics = {name: (_PER_DRAW, rows) for name, rows in under(trace, "statistics/").items()}
    groups = {
        "posterior": posterior_group(draws),
        "sample_stats": _numbered(xr.Dataset(statistics)),
        "conditionals": _numbered(xr.Dataset(_conditionals(problem, trace))),
    }
    new_effects: Arrays = {}
    for label, (component, subject) in problem.components.items():
        if isinstance(component, EffectDistribution):
            new_effects |= component.new_effects(traced_by(trace, label), subject)
    if new_effects:
        variables = {}
        for number, (name, rows) in enumerate(new_effects.items()):
            key = f"new_effect_{number}" if number else "new_effect"
            variables[key] = (*_PER_DRAW, "copy"), rows, {"parameter": name}
        groups["posterior_predictive"] = _numbered(xr.Dataset(variables))
    return xr.DataTree.from_dict(groups)


def _conditionals(problem: Problem, trace: Arrays) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for kind in ("covariance", "scatter"):
        for index in range(len(problem.model.terms) + 1):
            rows = trace[f"{kind}s/{index}"]
            entries = (f"row_{index}", f"column_{index}")
            has_classes = rows.ndim > len(_PER_DRAW) + len(entries)
            leading = (*_PER_DRAW, "residual_class") if has_classes else _PER_DRAW
            variables[f"{kind}_{index}"] = (*leading, *entries), rows * problem.layout.units(index)
    positions = variation_draws(problem.model, trace).positions
    for number, (label, rows) in enumerate(positions.items()):
        axes = (*_PER_DRAW, f"coordinate_{number}")
        variables[f"position_{number}"] = axes, rows, {"component": label}
    if "conditionals" in trace and trace["conditionals"].size:
        names = problem.functionals.names
        variables["functional"] = [names[row] for row in conditioned_rows(problem)]
        for index, name in enumerate(("mean", "sd")):
            variables[name] = ("chain", "look", "functional"), trace["conditionals"][:, :, index]
    return variables


def matrices_of(tree: "xr.DataTree", kind: str) -> list[np.ndarray]:
    """Each "covariance" or "scatter" in the user's units, (chains, draws, k, k), class by class."""
    group = tree["conditionals"]
    matrices: list[np.ndarray] = []
    while f"{kind}_{len(matrices)}" in group:
        variable = group[f"{kind}_{len(matrices)}"]
        if "residual_class" in variable.dims:
            matrices.extend(np.moveaxis(variable.to_numpy(), len(_PER_DRAW), 0))
        else:
            matrices.append(variable.to_numpy())
    return matrices


def positions_of(tree: "xr.DataTree") -> Arrays:
    """The positions of structures and relationships, by their labels."""
    variables = tree["conditionals"].data_vars.values()
    return {
        variable.attrs["component"]: variable.to_numpy()
        for variable in variables
        if "component" in variable.attrs
    }


def posterior_group(parameters: Mapping[str, np.ndarray]) -> "xr.Dataset":
    """A variable for each parameter. Those like "sex.weight[F]" share one, with a level axis."""
    import xarray as xr

    by_stem: dict[str, dict[str | None, np.ndarray]] = {}
    for name, draws in parameters.items():
        match = re.fullmatch(r"(.*?)\[(.*)\]", name, re.DOTALL)
        stem, level = match.groups() if match else (name, None)
        by_stem.setdefault(stem, {})[level] = draws
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    for stem, levels in by_stem.items():
        name = stem.replace("/", "∕")  # netCDF reads a slash as a group's path.
        if None in levels:
            variables[name] = _PER_DRAW, levels[None], {"parameter": stem}
        else:
            stacked = np.stack(list(levels.values()), axis=-1)
            variables[name] = (*_PER_DRAW, f"{name}_level"), stacked, {"parameter": stem}
            coordinates[f"{name}_level"] = list(levels)
    return _numbered(xr.Dataset(variables, coordinates, {"order": json.dumps(list(parameters))}))


def for_storing(tree: "xr.DataTree") -> "xr.DataTree":
    """The tree, with a posterior of very many variables as one that has an axis of parameters.

    The time to write a netCDF group grows with the square of its variables.
    """
    import xarray as xr

    if len(tree["posterior"].data_vars) <= _MOST_STORED_VARIABLES:
        return tree
    parameters = parameters_of(tree["posterior"].to_dataset())
    draws = (_STACKED, *_PER_DRAW), np.stack(list(parameters.values()))
    posterior = _numbered(xr.Dataset({"draws": draws}, {_STACKED: list(parameters)}))
    return _with_posterior(tree, posterior)


def from_stored(tree: "xr.DataTree") -> "xr.DataTree":
    """Undo `for_storing`."""
    group = tree["posterior"]
    if _STACKED not in group.dims:
        return tree
    parameters = dict(
        zip(group[_STACKED].to_numpy().tolist(), group["draws"].to_numpy(), strict=True)
    )
    return _with_posterior(tree, posterior_group(parameters))


def _with_posterior(tree: "xr.DataTree", posterior: "xr.Dataset") -> "xr.DataTree":
    others = {name: group.to_dataset() for name, group in tree.children.items()}
    return type(tree).from_dict(others | {"posterior": posterior})


def _numbered(group: "xr.Dataset") -> "xr.Dataset":
    axes = [axis for axis in _PER_DRAW if axis in group.sizes]
    return group.assign_coords({axis: np.arange(group.sizes[axis]) for axis in axes})


def parameters_of(group: "xr.Dataset") -> Arrays:
    """Each parameter's draws by name, from the group that `posterior_group` made."""
    found = {}
    for name in group.data_vars:
        variable = group.variables[name]  # Far quicker than `group[name]`.
        stem, values = variable.attrs["parameter"], variable.to_numpy()
        if values.ndim == len(_PER_DRAW):
            found[stem] = values
        else:
            levels = group.variables[variable.dims[-1]].to_numpy()
            found |= {f"{stem}[{level}]": values[..., index] for index, level in enumerate(levels)}
    return {name: found[name] for name in json.loads(group.attrs["order"])}

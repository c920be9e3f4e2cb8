"""Draws as an ArviZ-ready `xarray.DataTree`, and back."""

import json
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


def _variable_name(name: str) -> str:
    """netCDF reads a slash as a group's path."""
    return name.replace("/", "∕")


def posterior_group(parameters: Mapping[str, np.ndarray]) -> "xr.Dataset":
    """A variable for each parameter. Those named like "sex.weight[F]" share one, with levels on an axis."""
    import xarray as xr

    families: dict[str, dict[str | None, np.ndarray]] = {}
    for name, draws in parameters.items():
        match = re.fullmatch(r"(.*?)\[(.*)\]", name, re.DOTALL)
        family, level = match.groups() if match else (name, None)
        families.setdefault(family, {})[level] = draws
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    for family, levels in families.items():
        name = _variable_name(family)
        if None in levels:
            variables[name] = ("chain", "draw"), levels[None], {"parameter": family}
        else:
            variables[name] = (
                ("chain", "draw", f"{name}_level"),
                np.stack(list(levels.values()), axis=-1),
                {"parameter": family},
            )
            coordinates[f"{name}_level"] = list(levels)
    return by_draw(xr.Dataset(variables, coordinates, {"order": json.dumps(list(parameters))}))


def by_draw(group: "xr.Dataset") -> "xr.Dataset":
    """Number the chains and draws of a group."""
    return group.assign_coords(
        {axis: np.arange(group.sizes[axis]) for axis in ("chain", "draw") if axis in group.sizes}
    )


def parameters_of(group: "xr.Dataset") -> dict[str, np.ndarray]:
    """Undo `posterior_group`."""
    found = {}
    for variable in group.data_vars.values():
        family, values = variable.attrs["parameter"], variable.to_numpy()
        if values.ndim == 2:
            found[family] = values
        else:
            levels = variable[variable.dims[-1]].to_numpy()
            found |= {f"{family}[{level}]": values[..., index] for index, level in enumerate(levels)}
    return {name: found[name] for name in json.loads(group.attrs["order"])}

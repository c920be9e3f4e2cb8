"""The design of a sweep: its cells, its tasks, and the config of each analysis."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from pedigibbs.errors import InputError
from pedigibbs.modelling.conventions import Conventions
from pedigibbs.reading.config import Config, Format
from pedigibbs.reading.config.analysis import SOURCE_KEYS
from pedigibbs.reading.config.data import DATA_ROLES
from pedigibbs.reading.config.programme import OnDesign, Programme, schema_of
from pedigibbs.reading.config.sweeps import Sweep
from pedigibbs.reading.inputs.companions import file_set
from pedigibbs.reading.inputs.estimates import read_estimates
from pedigibbs.reading.inputs.loading import (
    Overrides,
    Schema,
    Source,
    beside,
    is_prior,
    load_config,
    override,
    read_settings,
    resolve_paths,
    validate,
)
from pedigibbs.sampling.migrations import FORMAT
from pedigibbs.sampling.migrations.configs import CONVENTIONS, with_earlier_priors
from pedigibbs.sampling.runs.folder import absolute, digest

_SIMULATION = "simulation."
_PATH_KEY = re.compile(
    rf"data\.({'|'.join(DATA_ROLES)})|relationships\..+\.(file|genotypes)|priors\.from_run"
)


@dataclass(frozen=True)
class Task:
    """One replicate of one cell, with an analysis and all that take their priors from it."""

    cell: int
    replicate: int
    analyses: tuple[str, ...]

    def folder(self, root: Path) -> Path:
        """Where the results of this cell and replicate go."""
        return root / "tasks" / f"{self.cell + 1}-{self.replicate + 1}"


@dataclass(frozen=True)
class Design:
    """A sweep with its files read in.

    `cells` are the grid's settings, with the `configs` and `programmes` of each.
    """

    sweep: Sweep
    cells: list[dict[str, Any]]
    configs: list[dict[str, Config]]
    programmes: list[Programme | OnDesign | None]
    first_format: int = FORMAT

    @property
    def conventions(self) -> Conventions:
        """The conventions of the format in which the sweep began."""
        return CONVENTIONS[self.first_format]

    def tasks(self) -> list[Task]:
        """Every task. Those that share a simulated replicate stand together."""
        families: dict[str, list[str]] = {}
        for name, analysis in self.sweep.analyses.items():
            families[name] = families[analysis.priors_from] if analysis.priors_from else []
            families[name].append(name)
        roots = [tuple(family) for name, family in families.items() if family[0] == name]
        places = product(range(len(self.cells)), range(self.sweep.replicates), roots)
        return [Task(cell, replicate, family) for cell, replicate, family in places]

    def config(self, task: Task, name: str, priors: Mapping[str, Any] | None = None) -> Config:
        """A replicate's analysis, with its own seed and perhaps an earlier analysis's priors."""
        config = self.configs[task.cell][name]
        entropy = [self.sweep.seed, config.sampler.seed, task.cell, task.replicate]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0] >> 1)
        changes: dict[str, Any] = {"sampler.seed": seed}
        if priors is not None:
            own = {"fixed_effects": config.priors.fixed_effects, "effects": config.priors.effects}
            changes["priors"] = {**priors, **own}
        config = load_config(config, changes)
        return with_earlier_priors(config) if self.first_format == 1 else config

    def files(self) -> list[str]:
        """The data files that any analysis reads."""
        configs = (config for of_cell in self.configs for config in of_cell.values())
        of_analyses = {path for config in configs for path in map(str, config.inputs())}
        return sorted({*of_analyses, *self._files_of_designs()})

    def _files_of_designs(self) -> list[str]:
        designs = sorted({one.design for one in self.programmes if isinstance(one, OnDesign)})
        return [str(path) for one in designs for path in (one, *load_config(one).inputs())]

    def fingerprint(self) -> str:
        """A hash of all that decides a task's result. The executor and `replicates` do not.

        Keys at their defaults are left out, so a release with new keys can finish an older sweep.
        """

        def given(settings: BaseModel | None, without: Any = None) -> Any:
            return settings and settings.model_dump(
                mode="json", exclude=without, exclude_defaults=True
            )

        digests = {path: [digest(file) for file in file_set(Path(path))] for path in self.files()}

        def analysis(config: Config) -> list[Any]:
            files = [each for path in config.inputs() for each in digests[str(path)]]
            return [given(config, without=SOURCE_KEYS), list(config.traits), files]

        parts = [
            self.sweep.seed,
            {name: given(wish, without={"set"}) for name, wish in self.sweep.analyses.items()},
            [
                {name: analysis(config) for name, config in of_cell.items()}
                for of_cell in self.configs
            ],
            [given(programme, without={"design"}) for programme in self.programmes],
            *(digests[path] for path in self._files_of_designs()),
        ]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def read_design(source: Source, overrides: Overrides = ()) -> Design:
    """Read a sweep, and check the config of every analysis in every cell before anything runs."""
    table = _inlined(read_settings(source), source)
    if isinstance(base := table.get("base"), dict):
        resolve_paths(base, source)
    sweep = validate(Sweep, _inlined(override(table, overrides), {}), source)
    cells = [dict(zip(sweep.grid, values, strict=True)) for values in product(*sweep.grid.values())]
    configs, programmes = [], []
    for cell in cells:
        of_simulation = {
            key.removeprefix(_SIMULATION): value
            for key, value in cell.items()
            if key.startswith(_SIMULATION)
        }
        of_analyses = {key: value for key, value in cell.items() if not key.startswith(_SIMULATION)}
        if of_simulation and sweep.simulation is None:
            raise InputError("The grid sets keys of the simulation, but the sweep has none.")
        programme = None
        if sweep.simulation is not None:
            table = override(sweep.simulation, {"seed": sweep.seed} | of_simulation)
            programme = _within("simulation", schema_of(table), table)
        programmes.append(programme)
        analyses = {name: _analysis(sweep, name, of_analyses, source) for name in sweep.analyses}
        configs.append(analyses)
    return Design(sweep, cells, configs, programmes)


def _inlined(table: dict[str, Any], source: Source) -> dict[str, Any]:
    """A sweep's tables, with those given as files read in. Their paths then hold anywhere."""
    if isinstance(path := table.get("simulation"), str | os.PathLike):
        source_of_simulation: Source = beside(source, str(path))
        table["simulation"] = read_settings(source_of_simulation)
    else:
        source_of_simulation = source
    if isinstance(simulation := table.get("simulation"), dict) and "design" in simulation:
        design = beside(source_of_simulation, str(simulation["design"]))
        simulation["design"] = str(Path(design).resolve())
    if isinstance(path := table.get("base"), str | os.PathLike):
        table["base"] = read_settings(load_config(Path(beside(source, str(path))).resolve()))
    return table


def _analysis(sweep: Sweep, name: str, cell: dict[str, Any], source: Source) -> Config:
    table = sweep.base
    for settings in (sweep.analyses[name].set, cell):
        changes = {
            key: beside(source, value) if _PATH_KEY.fullmatch(key) else value
            for key, value in _dotted(settings).items()
        }
        table = override(table, changes)
    config = _within(f"analyses.{name}", Config, table)
    if sweep.simulation is not None and "design" in sweep.simulation:
        config = _on_design(config, load_config(sweep.simulation["design"]))
    elif sweep.simulation is not None:
        config = config.with_data(records=None, pedigree=None)
    required = {"records": None} if sweep.simulation is None else {}
    for role, path in (required | config.sources()).items():
        key = f"data.{role}" if role in DATA_ROLES else f"{role}.file"
        if not isinstance(path, str | os.PathLike):
            raise InputError(
                f"analyses.{name}: a sweep without a simulation needs the path of a file in {key}."
            )
        for file in (file for file in file_set(Path(path)) if not file.is_file()):
            raise InputError(f"analyses.{name}: {key}: {file} is not a file. Check the path.")
        config = config.with_source(role, str(absolute(Path(path))))
    if earlier := config.priors.from_run:
        read_estimates(Path(earlier))  # This refuses a folder without any.
        config = config.with_keys("priors", from_run=str(Path(earlier).resolve()))
    return config


def _on_design(config: Config, design: Config) -> Config:
    """An analysis of simulated records. If it names no relatives, it takes the design's."""
    if set(config.sources()) <= {"records"}:
        data = design.data.model_copy(update={"subset": config.data.subset})
        config = config.model_copy(update={"data": data})
    return config.with_data(records=None, records_format=Format())


def _dotted(settings: Mapping[str, Any], above: str = "") -> dict[str, Any]:
    """Nested tables as dotted keys, so that TOML's `sampler.seed = 2` changes only that key."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        is_table = isinstance(value, Mapping) and len(value) > 0
        if is_table and not ("family" in value and is_prior(above + key)):
            quoted = {f'"{name}"' if "." in name else name: item for name, item in value.items()}
            for inner, item in _dotted(quoted, f"{above}{key}.").items():
                flat[f"{key}.{inner}"] = item
        else:
            flat[key] = value
    return flat


def _within(place: str, schema: type[Schema], table: dict[str, Any]) -> Schema:
    try:
        return validate(schema, table, table)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None

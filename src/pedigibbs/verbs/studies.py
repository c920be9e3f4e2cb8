"""`couple`, `simulate` and `sweep`."""

from collections import Counter
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from pedigibbs.answering.coupling.convergence import CouplingStudy, study_convergence
from pedigibbs.answering.simulation.on_design import simulate_on_design
from pedigibbs.answering.simulation.simulation import Simulation, simulate_programme
from pedigibbs.answering.simulation.true_model import matching_analysis
from pedigibbs.answering.sweeps import results
from pedigibbs.answering.sweeps.design import read_design
from pedigibbs.answering.sweeps.executors import SPELLS, add_spells_of_jobs
from pedigibbs.answering.sweeps.slurm import refuse_unusable
from pedigibbs.answering.sweeps.sweeping import run_tasks
from pedigibbs.errors import InputError
from pedigibbs.machine.display import showing_progress
from pedigibbs.machine.stopwatch import Stopwatch
from pedigibbs.messages import log
from pedigibbs.modelling.conventions import ALWAYS_DENSE
from pedigibbs.reading.config import Format
from pedigibbs.reading.config.programme import OnDesign, schema_of
from pedigibbs.reading.genotypes.formats.plink import write_bed
from pedigibbs.reading.inputs.loading import (
    Overrides,
    Source,
    blaming,
    load_config,
    override,
    read_settings,
    resolve_paths,
    validate,
)
from pedigibbs.reading.inputs.writing import to_toml
from pedigibbs.sampling.migrations import FIRST_FORMAT, FORMAT
from pedigibbs.sampling.migrations.configs import first_format
from pedigibbs.sampling.migrations.sweeps import forget_shapes
from pedigibbs.sampling.runs import folder as folders
from pedigibbs.sampling.runs.files import replacing, write_json, write_table, write_text
from pedigibbs.verbs.reading import read_problem

_MOST_WARNINGS = 10
_COUPLING_FILES = (*folders.RUN_FILES, "meetings.csv", "bound.csv", "coupling.png")
_SIMULATED_TABLES = ("records", "pedigree", "true_values", "true_parameters")
_SIMULATION_FILES = (
    *(f"{name}.csv" for name in _SIMULATED_TABLES),
    *(f"genotypes.{ending}" for ending in ("bed", "bim", "fam")),
    "fit.toml",
)
_SWEEP_FILES = (
    *folders.RUN_FILES,
    "estimates.csv",
    "failures.csv",
    "rooms.json",
    "tasks",
    "slurm",
    SPELLS,
)


def couple(
    config: Source,
    out: str | Path | None = None,
    *,
    records: Any = None,
    pedigree: Any = None,
    genotypes: Any = None,
    set: Overrides = (),
    force: bool = False,
    progress: bool = True,
) -> CouplingStudy:
    """Study convergence with coupled chains, as `[coupling]` says. Arguments are as for `fit`."""
    stopwatch = Stopwatch()
    settings = load_config(config, set, records, pedigree, genotypes)
    # Once it is set, the precision stays float64 on any device.
    settings = settings.with_keys("sampler", precision=settings.sampler.precision)
    inputs = [config, *settings.inputs()]
    destination = folders.Destination.of(out, _COUPLING_FILES, force, inputs)
    problem = read_problem(settings, config, ALWAYS_DENSE, "couple")
    with showing_progress(progress) as show:
        study = study_convergence(problem, show)
    if destination:
        with destination.claimed() as folder:
            write_table(folder / "meetings.csv", study.meetings)
            write_table(folder / "bound.csv", study.bound)
            with replacing(folder / "coupling.png") as scratch:
                study.plot().savefig(scratch, format="png", dpi=120)
            info = folders.write_info(folder, "couple", problem.config, study.info, stopwatch)
            study = replace(study, info=info)
    return study


def simulate(
    config: Source, out: str | Path | None = None, *, set: Overrides = (), force: bool = False
) -> Simulation:
    """Simulate a breeding programme, or new records on the `design` of an analysis.

    `out` also gets `fit.toml`, the model behind the records.
    """
    tables = read_settings(config)
    resolve_paths(tables, config)
    tables = override(tables, set)
    settings = validate(schema_of(tables), tables, config)
    if isinstance(settings, OnDesign):
        analysis = load_config(Path(settings.design).resolve())
        inputs = [config, settings.design, *analysis.inputs()]
        destination = folders.Destination.of(out, _SIMULATION_FILES, force, inputs)
        with blaming(config):
            simulation = simulate_on_design(settings)
        analysis = analysis.with_data(records="records.csv", records_format=Format())
        model = analysis.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
    else:
        destination = folders.Destination.of(out, _SIMULATION_FILES, force, [config])
        simulation = simulate_programme(settings)
        data = {"records": "records.csv", "pedigree": "pedigree.csv"}
        if simulation.genotypes is not None:
            data["genotypes"] = "genotypes.bed"
        model = {"data": data} | matching_analysis(settings)
    if destination:
        with destination.claimed() as folder:
            for name in _SIMULATED_TABLES:
                write_table(folder / f"{name}.csv", getattr(simulation, name), digits=7)
            if simulation.genotypes is not None:
                write_bed(folder / "genotypes.bed", simulation.genotypes, simulation.marker_map)
            write_text(folder / "fit.toml", to_toml(model))
    return simulation


def commonest_warnings(warnings: list[str]) -> list[tuple[str, int]]:
    """The first of each kind, and its count. Those of a kind share their subject and advice."""
    kinds = [(text.partition(":")[0], text.rpartition(". ")[2]) for text in warnings]
    counts = Counter(kinds).most_common(_MOST_WARNINGS)
    return [(warnings[kinds.index(kind)], count) for kind, count in counts]


def sweep(
    config: Source,
    out: str | Path,
    *,
    set: Overrides = (),
    force: bool = False,
    progress: bool = True,
) -> results.SweepResult:
    """Run replicates × analyses × a grid of settings. Run again, it finishes what is missing."""
    stopwatch = Stopwatch()
    design, folder = read_design(config, set), Path(out).resolve()
    refuse_unusable(design.sweep.executor, folder)
    info = {
        "format": FORMAT,
        "command": "sweep",
        "fingerprint": design.fingerprint(),
        "versions": folders.versions(),
    }
    earlier = folders.read_info(folder) if (folder / "run.json").exists() and not force else {}
    continued = earlier.get("command") == "sweep"
    if continued and earlier["fingerprint"] != info["fingerprint"]:
        raise InputError(
            f"{folder} holds a sweep with other settings or data. "
            "Choose another folder, or add --force."
        )
    destination = folders.Destination(folder, _SWEEP_FILES, force, [config, *design.files()])
    with folders.locked(folder) if continued else destination.claimed():
        if continued:
            design = replace(design, first_format=first_format(earlier))
            forget_shapes(folder, earlier)
        info[FIRST_FORMAT] = design.first_format
        info["cells"] = [
            {name: one.plain() for name, one in configs.items()} for configs in design.configs
        ]
        info["config"] = design.sweep.model_dump(mode="json", exclude={"base"}, exclude_none=True)
        write_json(folder / "run.json", info | {"finished": False})
        with showing_progress(progress) as show:
            run_tasks(design, folder, show)
        add_spells_of_jobs(stopwatch, folder)
        notes: list[str] = []
        result = results.gather(design, folder, notes)
        for field in fields(result):
            write_table(folder / f"{field.name}.csv", getattr(result, field.name))
        write_text(folder / "report.html", results.render(result))
        info |= {"finished": result.failures.empty, "seconds": stopwatch.seconds()}
        write_json(folder / "run.json", info)
    for note, count in commonest_warnings(notes):
        log.warning("%s (In %d of the analyses.)", note, count)
    for failure in result.failures.head(20).to_dict("records"):
        log.warning("%(analysis)s failed on replicate %(replicate)s. %(cause)s", failure)
    return result

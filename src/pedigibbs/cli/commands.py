"""The commands. Each calls the function of the same name in `pedigibbs`, and prints its tables."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import App, Parameter

import pedigibbs
from pedigibbs.cli.printing import GrowingTable, show

if TYPE_CHECKING:
    import pandas as pd

    from pedigibbs.answering.results.solving import Solution

app = App(
    name="pedigibbs",
    help="Bayesian animal models: heritabilities, genetic correlations, "
    "breeding values and response to selection.",
    version=lambda: pedigibbs.__version__,
    default_parameter=Parameter(negative=()),
    help_format="plaintext",
)

Config = Annotated[Path, Parameter(help="A TOML config.")]
Folder = Annotated[Path, Parameter(name="dir", help="A run folder.")]
Out = Annotated[Path, Parameter(help="The folder to write.")]
Set = Annotated[
    list[str] | None,
    Parameter(help="Override a key, as dotted.key=value. May be repeated.", json_list=False),
]
Force = Annotated[bool, Parameter(help="Replace earlier outputs.", show_default=False)]

_BEST_SHOWN = 10
_SHOWN = ["parameter", "mean", "sd", "hdi_low", "hdi_high", "ess_bulk", "rhat"]


def _without_levels(summary: "pd.DataFrame") -> "pd.DataFrame":
    """A summary less its cohorts and kept effects, of which there may be thousands."""
    names = summary["parameter"].astype(str)
    return summary[
        ~names.str.endswith("]")
        | names.str.match(r"(var|cov|cor|h2|m2|share|threshold)\w*\(|genetic_group")
    ]


def _show_run(run: "pedigibbs.Run | Solution") -> None:
    show(_without_levels(run.summary)[_SHOWN])


@app.command(sort_key=1)
def fit(config: Config, /, *, out: Out, set: Set = None, force: Force = False) -> None:
    """Sample the posterior, and write a run folder."""
    _show_run(pedigibbs.fit(config, out, set=set or (), force=force))


@app.command(sort_key=2)
def resume(
    folder: Folder,
    /,
    *,
    draws: Annotated[int | None, Parameter(help="Draws to add to each chain.")] = None,
) -> None:
    """Continue a stopped run, or add draws to a finished one."""
    _show_run(pedigibbs.resume(folder, draws))


@app.command(sort_key=3)
def check(config: Config, /, *, set: Set = None) -> None:
    """Describe pedigree, records, model and priors, without sampling."""
    tables = pedigibbs.check(config, set=set or ())
    del tables["notes"]
    for title, table in tables.items():
        show(table, title.capitalize())


@app.command(sort_key=4)
def solve(
    config: Config,
    /,
    *,
    out: Out,
    reml: Annotated[
        bool, Parameter(help="Estimate the covariances first.", show_default=False)
    ] = False,
    set: Set = None,
    force: Force = False,
) -> None:
    """BLUP at the priors' central values, or at REML estimates."""
    _show_run(pedigibbs.solve(config, out, reml=reml, set=set or (), force=force))


@app.command(sort_key=5)
def pedigree(
    file: Annotated[Path, Parameter(help="A pedigree.")],
    /,
    *,
    out: Out,
    set: Set = None,
    force: Force = False,
) -> None:
    """Order a pedigree, and write its inbreeding and the inverse of A."""
    show(pedigibbs.pedigree(file, out, set=set or (), force=force).summary)


@app.command(sort_key=6)
def report(folder: Folder, /) -> None:
    """Rebuild a run's summaries and report, or report the draws of an unfinished one."""
    _show_run(pedigibbs.report(folder))


@app.command(sort_key=6.5)
def predict(
    folder: Folder,
    /,
    *,
    out: Out,
    pedigree: Annotated[Path | None, Parameter(help="The new animals' parents.")] = None,
    genotypes: Annotated[Path | None, Parameter(help="The new animals' markers.")] = None,
    set: Set = None,
    force: Force = False,
) -> None:
    """Predict the breeding values of new or newly genotyped animals."""
    table = pedigibbs.predict(
        folder, out, pedigree=pedigree, genotypes=genotypes, set=set or (), force=force
    )
    ranked = table.sort_values("mean", ascending=False)
    best = ranked.groupby(["effect", "trait"], sort=False).head(_BEST_SHOWN)
    show(best.sort_values(["effect", "trait"], kind="stable"), "The highest predictions")


@app.command(sort_key=6.55)
def select(config: Config, /, *, out: Out, set: Set = None, force: Force = False) -> None:
    """Rank candidates on an index, and plan their contributions and matings."""
    decision = pedigibbs.select(config, out, set=set or (), force=force)
    show(decision.candidates.head(_BEST_SHOWN), "The best candidates")
    show(decision.plans, "Plans")


@app.command(sort_key=6.6)
def compare(
    *folders: Annotated[
        Path, Parameter(name="dir", help="Run folders, fitted to the same records.")
    ],
    out: Annotated[Path | None, Parameter(help="A folder for comparison.csv.")] = None,
    folds: Annotated[
        int | None, Parameter(help="Refit in this many folds, in place of leave-one-out.")
    ] = None,
    force: Force = False,
) -> None:
    """Compare models by how well they predict each record, and by their evidence."""
    show(pedigibbs.compare(*folders, out=out, folds=folds, force=force).summary)


@app.command(sort_key=6.7)
def validate(config: Config, /, *, out: Out, set: Set = None, force: Force = False) -> None:
    """Hide records, refit, and see how well the breeding values predict."""
    show(pedigibbs.validate(config, out, set=set or (), force=force).summary)


@app.command(sort_key=7)
def prior(folder: Folder, /) -> None:
    """Print the priors that carry a run's posterior into the next analysis."""
    print(pedigibbs.prior(folder), end="")


@app.command(sort_key=8)
def couple(config: Config, /, *, out: Out, set: Set = None, force: Force = False) -> None:
    """Study convergence with coupled chains, and recommend a warm-up."""
    study = pedigibbs.couple(config, out, set=set or (), force=force)
    show(study.summary)
    print(study.verdict)


@app.command(sort_key=9)
def simulate(config: Config, /, *, out: Out, set: Set = None, force: Force = False) -> None:
    """Simulate a breeding programme, or new records on a design of your own."""
    show(pedigibbs.simulate(config, out, set=set or (), force=force).true_parameters)


@app.command(sort_key=10)
def sweep(config: Config, /, *, out: Out, set: Set = None, force: Force = False) -> None:
    """Run replicates of several analyses, locally or on Slurm."""
    result = pedigibbs.sweep(config, out, set=set or (), force=force)
    show(_without_levels(result.summary).loc[:, :"coverage"])
    if len(result.failures):
        raise pedigibbs.RunError(
            f"Not every analysis finished: see {out / 'failures.csv'}. "
            "Run the sweep again to retry those."
        )


@app.command(sort_key=10.2)
def power(config: Config, /, *, out: Out, set: Set = None, force: Force = False) -> None:
    """Find what a design could detect, and test its records against no effect."""
    study = pedigibbs.power(config, out, set=set or (), force=force)
    show(study.summary)
    info = study.info
    print(f"The real share of {info['effect']} is {info['median']:.3g}: P = {study.p_value:.2g}.")


@app.command(sort_key=10.5)
def benchmark(
    config: Config,
    /,
    *,
    max_chains: Annotated[int | None, Parameter(help="The most chains to time.")] = None,
    set: Set = None,
) -> None:
    """Check an accelerator's posterior against the CPU's, and time it as the batch grows."""
    speeds = GrowingTable("Speed")

    def print_rows(table: str, rows: "pd.DataFrame") -> None:
        if table == "speed":
            speeds.add(rows)
        else:
            show(_without_levels(rows), "Posterior")

    result = pedigibbs.benchmark(config, max_chains=max_chains, set=set or (), on_result=print_rows)
    print()
    if not result.agrees:
        raise pedigibbs.RunError(result.verdict)
    print(result.verdict)


@app.command(name="import", sort_key=11)
def import_setup(
    format: Annotated[Literal["mtgsam", "blupf90"], Parameter(help="The other program.")],
    /,
    *files: Annotated[Path, Parameter(help="Its answer files, or its parameter file.")],
    out: Annotated[Path, Parameter(help="The config to write.")],
    force: Force = False,
) -> None:
    """Turn another program's set-up into a config."""
    pedigibbs.import_setup(format, *files, out=out, force=force)


@app.command(sort_key=12)
def export(
    format: Annotated[Literal["mtgsam", "coda"], Parameter(help="The other program.")],
    folder: Folder,
    /,
    *,
    out: Annotated[
        Path | None, Parameter(help="The folder to write, if not the run's own.")
    ] = None,
    force: Force = False,
) -> None:
    """Write a run in another program's layout."""
    for path in pedigibbs.export(format, folder, out, force=force):
        print(path)

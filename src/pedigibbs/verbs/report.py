"""`report`."""

from pathlib import Path

from pedigibbs.answering.checks.findings import add_findings, checked
from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.solving import Solution
from pedigibbs.answering.results.storing import read_solution, store_summaries
from pedigibbs.answering.results.unfinished import unfinished_run
from pedigibbs.errors import InputError, listing
from pedigibbs.messages import log
from pedigibbs.sampling.runs.files import write_text
from pedigibbs.sampling.runs.folder import locked, read_info
from pedigibbs.verbs.fit import load, store_report
from pedigibbs.verbs.reopening import stored_chains
from pedigibbs.verbs.solve import store_solution_report


def report(folder: str | Path | Run) -> Run | Solution:
    """Rebuild the summaries and the report of a `fit`, or the report of a `solve`.

    A fit that has not finished gets a report of its draws so far, even while it runs. A run that
    was made without `out` is given back with its `checks`, and nothing is written.
    """
    if isinstance(folder, Run):
        return report(folder.folder) if folder.folder else checked(folder)
    folder = Path(folder)
    info = read_info(folder)
    if info.get("command") == "solve":
        return _of_solution(folder)
    if info.get("command") == "fit" and not info["finished"]:
        return _of_unfinished(folder)
    run = load(folder)
    add_findings(run)
    with locked(folder):
        store_summaries(run, folder)
        store_report(run, folder)
    return run


def _of_solution(folder: Path) -> Solution:
    solution = read_solution(folder)
    if "layout" not in solution.info:
        raise InputError(f"{folder} is from before `solve` had a report. Solve again to get one.")
    with locked(folder):
        store_solution_report(solution, folder)
    return solution


def _of_unfinished(folder: Path) -> Run:
    """Only the page is written, so no table can be taken for a finished run's."""
    from pedigibbs.answering.reports.report import render_unfinished

    info = read_info(folder)
    chains = stored_chains(folder, info)
    if not chains.progress.traces:
        raise InputError(f"The last checkpoint in {folder} has no draws yet. Try again later.")
    run = unfinished_run(chains.engine(), chains.progress, info, folder)
    page = render_unfinished(run)
    if not read_info(folder)["finished"]:  # Else it has just written its own.
        write_text(folder / "report.html", page)
    log.warning(run.verdict)
    if len(run.slowest):
        log.warning("The slowest parameters are %s.", listing(run.slowest["parameter"]))
    return run

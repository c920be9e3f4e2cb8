"""A run's draws in the CODA format of BUGS and JAGS, which R's `coda::read.coda` opens."""

import re
from pathlib import Path

from pedigibbs.answering.results.run import Run


def export_coda(run: Run) -> dict[str, bytes]:
    """The index of each parameter's first and last line, and each chain's rounds and values."""
    count = run.info["draws"]
    thin = run.config.sampler.thin
    rounds = [run.info["warmup"] + thin * (draw + 1) for draw in range(count)]
    index = [
        f"{_quoted(name)} {place * count + 1} {(place + 1) * count}\n"
        for place, name in enumerate(run.draws)
    ]
    files = {"CODAindex.txt": "".join(index)}
    for chain in range(run.info["chains"]):
        files[f"CODAchain{chain + 1}.txt"] = "".join(
            f"{number} {value!r}\n"
            for draws in run.draws.values()
            for number, value in zip(rounds, draws[chain].tolist(), strict=True)
        )
    return {name: text.encode() for name, text in files.items()}


def earlier_chains(folder: Path) -> list[str]:
    """The chain files in a folder. One left by a run with more chains would pass for this run's."""
    paths = folder.glob("CODAchain*.txt")
    return [path.name for path in paths if re.fullmatch(r"CODAchain\d+", path.stem)]


def _quoted(name: str) -> str:
    """A name as `read.table` takes it, though it holds spaces, quotes or a #."""
    return '"' + name.replace('"', r"\"") + '"'

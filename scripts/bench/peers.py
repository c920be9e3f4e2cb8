"""Effective draws a second against MCMCglmm and BGLR, which must be installed in R.

Each runs as two chains at once.
"""

import argparse
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats
from timing import SHARED, fit, genomic_case, header, row, two_chains

TARGET = 1000
ROUNDS = {  # the peer's, and our draws a chain
    "larch": (6000, 2500),
    "phoenix_binary": (20_000, 15_000),
    "phoenix_ordinal": (20_000, 12_000),
    "phoenix_count": (20_000, 12_000),
    "phoenix_mixed": (20_000, 10_000),
    "mastitis": (20_000, 15_000),
    "planned/squirrels": (20_000, 10_000),
    "mice": (5000, 800),
    "wheat": (6000, 3000),
}


def mcmcglmm(case, rounds):
    """Effective draws a second, and the seconds before them. The peer drops its first tenth."""
    stem = SHARED / "cases" / case
    script = stem.parent / "peers" / f"{stem.name}.R"
    wall, tables, seconds = two_chains("Rscript", SHARED / "bench/peer.R", script, rounds)
    scored = tables[0]["parameter"].str.match(r"(var|cov|cor|h2|m2)\(")
    lowest = (tables[0]["ess_bulk"] + tables[1]["ess_bulk"])[scored].min()
    sampling = 0.9 * seconds
    return lowest / sampling, wall - sampling


def bglr(case, rounds):
    """The same. Its draws are the lower triangles of G and R, by columns."""
    wall, tables, seconds = two_chains(
        "Rscript", Path(__file__).with_name("bglr.R"), SHARED / "data", case, rounds
    )
    genetic, residual = np.split(np.array(tables)[:, rounds // 10 :].transpose(2, 0, 1), 2)
    first, second = np.triu_indices(int((2 * len(genetic)) ** 0.5))
    own, scored = first == second, []
    for matrix in (genetic, residual, genetic + residual):
        scored += [*matrix, *(matrix / np.sqrt(matrix[own][first] * matrix[own][second]))[~own]]
    scored += [*(genetic / (genetic + residual))[own]]
    return min(map(array_stats.ess, scored)) / (0.9 * seconds), wall - 0.9 * seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(ROUNDS))
    parser.add_argument("--longer", type=float, default=1, help="multiplies the peers' rounds")
    options = parser.parse_args()
    header(
        "Case",
        "Kernel",
        "Peer, ESS/s",
        "Ours, ESS/s",
        "Ratio",
        f"Peer to {TARGET:,}, s",
        "Ours, s",
        "Ratio",
        "GB",
    )
    for case in options.cases:
        (rounds, draws), genomic = ROUNDS[case], case in ("mice", "wheat")
        config = genomic_case(case) if genomic else SHARED / f"cases/{case}.toml"
        _, info, ess = fit(config, {"sampler.draws": draws, "output.report": False})
        rate, before = (bglr if genomic else mcmcglmm)(case, int(rounds * options.longer))
        took, _, reached = fit(config, {"sampler.target_ess": TARGET})
        assert reached >= TARGET
        ours, whole = ess / info["seconds"]["sampling"], before + TARGET / rate
        figures = rate, ours, ours / rate, whole, took.wall, whole / took.wall, took.gigabytes
        row(
            case,
            info["kernel"],
            *(f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}" for figure in figures),
        )


if __name__ == "__main__":
    main()

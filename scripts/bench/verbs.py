"""Whole processes beyond a pedigree's fit: python verbs.py [power tree hybrids select reml]."""

import json
import sys

import numpy as np
import pandas as pd
from timing import SCRATCH, SHARED, fit, header, herd, pedigibbs, row, write_config
from workloads import unit, workload


def command(name, config, *flags, settings=None):
    return pedigibbs(name, config, "--out", SCRATCH / name, "--force", *flags, settings=settings)


def converged(config):
    took, info, _ = fit(config)
    assert info["converged"]
    return took


def power():
    """`power` on `bluetit`: 200 replicates at four shares and the null"""
    return command("power", workload("bluetit"), settings={"power.shares": [0.1, 0.2, 0.3, 0.4]})


def tree(species=10_000):
    """`fit` of 10,000 species on a tree"""
    rng = np.random.default_rng(1)
    # Lineages join at random, as in a tree of pure birth read backward. Each is its text, its age,
    # and its tips.
    lineages, age = [(f"s{at}", 0.0, [at]) for at in range(species)], 0.0
    effects = np.zeros(species)
    while len(lineages) > 1:
        age += rng.exponential(1 / len(lineages))
        pair = [lineages.pop(rng.integers(len(lineages))) for _ in range(2)]
        for _, younger, tips in pair:
            effects[tips] += rng.normal(0, np.sqrt(age - younger))
        branches = ",".join(f"{text}:{age - younger:.8f}" for text, younger, _ in pair)
        lineages.append((f"({branches})", age, pair[0][2] + pair[1][2]))
    (SCRATCH / "tree.nwk").write_text(lineages[0][0] + ";")
    values = effects / np.sqrt(age) + rng.normal(size=species)
    records = pd.DataFrame({"species": [f"s{at}" for at in range(species)], "y": values})
    records.to_csv(SCRATCH / "records.csv", index=False)
    tables = {"data": {"records": "records.csv"}, "traits": {"y": {"random": ["species"]}}}
    took = converged(write_config(tables | {"relationships": {"species": {"file": "tree.nwk"}}}))
    variance = pd.read_csv(SCRATCH / "run/summary.csv", index_col=0).loc["var(species.y)"]
    assert abs(variance["mean"] - 1) < 4 * variance["sd"]
    return took


def hybrids():
    """`fit` of 1,254 maize hybrids, with general and specific combining abilities"""
    folder = SHARED / "data/hybrids"
    kinds = {"dent": "genomic", "flint": "genomic", "dent:flint": "product"}
    tables = {
        "data": {"records": str(folder / "records.csv"), "genotypes": str(folder / "lines.csv.gz")},
        "traits": {"GY": {"random": list(kinds)}},
        "relationships": {name: {"kind": kind} for name, kind in kinds.items()},
    }
    return converged(write_config(tables))


def select(candidates=50_000):
    """`select` among 50,000 candidates in a pedigree of 500,000, from given values"""
    folder, _ = herd("herd", 50_000, 2000, 10, 1)
    youngest = pd.read_csv(folder / "records.csv")[-candidates:]
    youngest.to_csv(SCRATCH / "candidates.csv", index=False)
    tables = {
        "source": {"pedigree": str(folder / "pedigree.csv")},
        "candidates": {"file": "candidates.csv", "sex": "sex", "most": {"male": 200, "female": 2}},
        "index": {"weight": 1},
        "plan": {"offspring": 10_000, "inbreeding_rate": 0.001},
    }
    took = command("select", write_config(tables))
    plan = json.loads((SCRATCH / "select/run.json").read_text())
    assert plan["whole_offspring"]["kinship"] <= plan["limit"]
    return took


def reml():
    """`solve --reml` of `warcolak`"""
    return command("solve", workload("warcolak"), "--reml")


if __name__ == "__main__":
    seconds = unit()
    print(f"A unit is {seconds:.1f} s.")
    header("Job", "Seconds", "Units", "GB")
    for job in (power, tree, hybrids, select, reml):
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            took = job()
            row(
                job.__doc__,
                f"{took.wall:.0f}",
                f"{took.wall / seconds:.1f}",
                f"{took.gigabytes:.1f}",
            )

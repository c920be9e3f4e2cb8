"""Mixtures of marker effects: python mixtures.py [speed agreement alp herd genomes large].

The first two need BGLR in R.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from timing import SCRATCH, SHARED, fit, header, row, two_chains, write_config
from workloads import workload

import pedigibbs

RUN = SCRATCH / "run"
BAYES_C, BAYES_R = ({"priors.genetic.family": name} for name in ("bayes_c", "bayes_r"))
OUR_NAMES = {
    "pi": "pi(Biochem.HDL)",
    "h2": "h2(Biochem.HDL)",
    "genetic": "var(direct.Biochem.HDL)",
    "residual": "var(residual.Biochem.HDL)",
}


def mice(trait):
    folder = SHARED / "data/mice"
    data = {"records": str(folder / "records.csv"), "genotypes": str(folder / "mice.bed")}
    traits = {trait: {"direct": "SUBJECT.NAME", "fixed": ["GENDER"]}}
    return write_config({"data": data, "traits": traits, "genomic": {"min_maf": 0}})


def summary():
    return pd.read_csv(RUN / "summary.csv", index_col="parameter")


def bglr(case, rounds):
    """Each parameter's draws in two chains, less their first tenth, and the seconds of the rest."""
    script = Path(__file__).with_name("bglr.R")
    _, tables, seconds = two_chains("Rscript", script, SHARED / "data", case, rounds)
    kept = slice(len(tables[0]) // 10, None)
    return {
        name: np.array([own[name][kept] for own in tables]) for name in OUR_NAMES
    }, 0.9 * seconds


def speed():
    took, info, _ = fit(mice("Biochem.HDL"), BAYES_C)
    ours = summary()["ess_bulk"] / info["seconds"]["sampling"]
    draws, seconds = bglr("hdl", 20_000)
    header("HDL under BayesCπ", "BGLR, ESS a second", "Ours", "Ratio")
    for name in ("pi", "h2", "residual"):
        theirs, own = array_stats.ess(draws[name]) / seconds, ours[OUR_NAMES[name]]
        row(name, f"{theirs:.3g}", f"{own:.3g}", f"{own / theirs:.1f}")
    print(f"The whole process took {took.wall:.0f} s. Converged: {info['converged']}.")


def agreement():
    """BGLR's prior is on one marker's variance. With π held, it is the same as ours."""
    belief = {"family": "scaled_inverse_chi_square", "df": 5, "value": 0.08}
    genetic = {"family": "bayes_c", "shares": [0.97, 0.03], "base": belief}
    fit(mice("Biochem.HDL"), {"priors.genetic": genetic, "priors.residual": belief})
    draws, _ = bglr("hdl_held", 6000)
    header("HDL, with π held", "BGLR", "Ours", "z")
    for name in ("h2", "genetic", "residual"):
        theirs, ours = draws[name], summary().loc[OUR_NAMES[name]]
        z = (ours["mean"] - theirs.mean()) / np.hypot(ours["mcse_mean"], array_stats.mcse(theirs))
        cells = (
            f"{theirs.mean():.4f} ± {theirs.std():.4f}",
            f"{ours['mean']:.4f} ± {ours['sd']:.4f}",
        )
        row(name, *cells, f"{z:.1f}")


def alp():
    took, info, _ = fit(mice("Biochem.ALP"), BAYES_R)
    print(f"ALP took {took.wall:.0f} s. Converged: {info['converged']}.")
    print(pd.read_csv(RUN / "loci.csv").to_string())


def herd():
    """The last year's animals have no records. The shares of the classes would need longer."""
    config = workload("genomic 500")
    values = pd.read_csv(config.with_name("true_values.csv"), index_col="animal")
    youngest = values.loc[values["year"] == values["year"].max(), "value"]
    length = {"sampler.warmup": 400, "sampler.draws": 800}
    header("`genomic 500`", "Converged", "Seconds", "Accuracy of the unrecorded")
    for name, settings in (("GBLUP", {}), ("BayesR", BAYES_R | length)):
        took, info, _ = fit(config, settings)
        predicted = pd.read_csv(RUN / "breeding_values.csv", index_col="animal")["mean"]
        row(name, info["converged"], f"{took.wall:.0f}", f"{youngest.corr(predicted):.3f}")
    large = json.loads(config.with_name("truth.json").read_text())["large_loci"]
    found = set(large) & set(pd.read_csv(RUN / "loci.csv")["marker"])
    print(f"{len(found)} of the {len(large)} large loci are in credible sets.")


def genomes(count=40, animals=600, markers=1000, loci=20):
    """Neighbouring markers have an r² near 0.8. Loci are of uneven size, and h² is 0.5."""
    rng, hits = np.random.default_rng(1), []
    ids, names = [f"A{at}" for at in range(animals)], np.array([f"m{at}" for at in range(markers)])
    config = {"traits": {"y": {"direct": "id"}}, "sampler": {"warmup": 250, "draws": 500}}
    for _ in range(count):
        switches = rng.random((2, animals, markers)) < np.append(0.5, np.full(markers - 1, 0.05))
        dosages = (switches.cumsum(axis=2) % 2).sum(axis=0)
        causal = rng.choice(markers, loci, replace=False)
        values = dosages[:, causal] @ rng.laplace(size=loci)
        records = pd.DataFrame({"id": ids, "y": values / values.std() + rng.normal(size=animals)})
        genotypes = pd.DataFrame(dosages, pd.Index(ids, name="id"), names)
        run = pedigibbs.fit(config, records=records, genotypes=genotypes, set=BAYES_R)
        hits += list(run.loci["marker"].isin(names[causal]).groupby(run.loci["locus"]).any())
    print(f"Over {count} genomes, {sum(hits)} of {len(hits)} credible sets hold a true locus.")


def large():
    config = workload("genomic 3250 --genotyped 30000 --markers 50000")
    rounds = {"sampler.chains": 2, "sampler.warmup": 20, "sampler.draws": 20}
    took, info, _ = fit(config, BAYES_R | rounds)
    each = info["seconds"]["sampling"] / rounds["sampler.draws"]
    print(
        f"{each:.2f} s a round of each of two chains, {took.gigabytes:.1f} GB, {took.wall:.0f} s."
    )


if __name__ == "__main__":
    for section in (speed, agreement, alp, herd, genomes, large):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()

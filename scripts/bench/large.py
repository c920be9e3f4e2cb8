"""Time and memory of many traits, of single-step, of many markers, and of a large binary trait."""

import sys

import numpy as np
import pandas as pd
from bed_reader import to_bed
from timing import (
    HERD5K,
    SCRATCH,
    SHARED,
    fit,
    header,
    herd,
    pedigibbs,
    row,
    single_step_case,
    write_config,
)

SKULL = SHARED / "cases/skull.toml"


def show(name, config, settings=None):
    took, info, _ = fit(config, settings)
    row(name, info["kernel"], info["converged"], f"{took.wall:.1f}", f"{took.gigabytes:.1f}")


def skull():
    show("`herd5k`", HERD5K)
    show("`skull`, ten traits", SKULL)
    records = pd.read_csv(SHARED / "data/ratones/records.csv")
    traits = [line[8:-1] for line in SKULL.read_text().splitlines() if line.startswith("[traits.")]
    records[traits] = records[traits].mask(
        np.random.default_rng(1).random(records[traits].shape) < 0.2
    )
    records.to_csv(SCRATCH / "gaps.csv", index=False)
    show("The same, a fifth missing", SKULL, {"data.records": str(SCRATCH / "gaps.csv")})


def twenty():
    """Five generations of 400, from 20 sires each. Traits have h² near 0.4, and three factors."""
    rng, size, traits = np.random.default_rng(1), 2000, [f"t{number}" for number in range(1, 21)]
    start = np.arange(size) // 400 * 400 - 400
    parents = np.stack([start + rng.integers(20, size=size), start + rng.integers(20, 400, size)])
    genetic, residual = (np.hstack([np.eye(20), rng.normal(0, 0.5, (20, 3))]) for _ in range(2))
    values = rng.normal(size=(size, 23)) @ genetic.T
    for young in np.arange(400, size).reshape(4, -1):
        values[young] = values[parents[:, young]].mean(axis=0) + values[young] / 2**0.5
    table = pd.DataFrame(values + 1.2 * rng.normal(size=(size, 23)) @ residual.T, columns=traits)
    sires, dams = (parents + 1) * (start >= 0)
    table = table.assign(animal=np.arange(size) + 1, sire=sires, dam=dams)
    table.to_csv(SCRATCH / "twenty.csv", index=False)
    data = {"records": "twenty.csv", "pedigree": "twenty.csv"}
    show(
        "Twenty traits on 2,000 animals",
        write_config({"data": data, "traits": {t: {"direct": "animal"} for t in traits}}),
    )


def single_step():
    show("Single-step, 15,800 animals of which 1,500 genotyped", single_step_case())


def markers():
    rng, ids = np.random.default_rng(1), [f"A{number}" for number in range(10_000)]
    to_bed(
        SCRATCH / "many.bed", rng.integers(3, size=(50_000, 10_000), dtype=np.int8).T, {"iid": ids}
    )
    pd.DataFrame({"id": ids, "y": rng.normal(size=len(ids))}).to_csv(
        SCRATCH / "many.csv", index=False
    )
    config = {
        "data": {"records": "many.csv", "genotypes": "many.bed"},
        "traits": {"y": {"direct": "id"}},
    }
    took = pedigibbs("check", write_config(config))
    row(
        "`check`, 10,000 animals × 50,000 markers",
        "",
        "",
        f"{took.wall:.1f}",
        f"{took.gigabytes:.1f}",
    )


def binary():
    """The same model and animals, with the trait cut at its median."""
    folder, settings = herd("herd", 5000, 200, 10, 2)
    records = pd.read_csv(folder / "records.csv")
    records.assign(weight=1 * (records["weight"] > records["weight"].median())).to_csv(
        folder / "cut.csv", index=False
    )
    settings |= {
        "sampler.kernel": "gibbs",
        "sampler.warmup": 50,
        "sampler.draws": 300,
        "output.report": False,
    }
    settings["priors"] = {}
    cut = {"data.records": str(folder / "cut.csv"), "traits.weight.family": "binary"}
    for name, more in (("Gaussian", {}), ("binary", cut)):
        took, info, _ = fit(HERD5K, settings | more)
        each = f"{1000 * info['seconds']['sampling'] / 600:.1f} ms a round"
        row(f"50,000 animals, {name}", "gibbs", "", each, f"{took.gigabytes:.1f}")


if __name__ == "__main__":
    header("Model", "Kernel", "Converged", "Seconds", "Peak memory, GB")
    for case in (skull, twenty, single_step, markers, binary):
        if case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            case()

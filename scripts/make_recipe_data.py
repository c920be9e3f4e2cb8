"""Simulate the flock and the crops of the manual's recipes, and write them to configs/recipes."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parents[1] / "configs/recipes"
FOUNDERS, YEARS, LAMBS, SIRES, MARKERS, GENOTYPED = 100, 4, 200, 12, 300, 240
rng = np.random.default_rng(2026)

size = FOUNDERS + YEARS * LAMBS
year = np.append(np.full(FOUNDERS, 2019), np.repeat(2020 + np.arange(YEARS), LAMBS))
male, parents = np.arange(size) % 2 == 1, np.full((2, size), -1)
gametes = 1 * (rng.random((size, 2, MARKERS)) < (frequencies := rng.uniform(0.1, 0.9, MARKERS)))
for born in range(2020, 2020 + YEARS):
    young, older = np.flatnonzero(year == born), year == born - 1
    parents[0, young] = rng.choice(np.flatnonzero(older & male)[:SIRES], LAMBS)
    parents[1, young] = rng.choice(np.flatnonzero(older & ~male), LAMBS)
    for side, both in enumerate(gametes[parents[:, young]]):
        gametes[young, side] = np.where(rng.random((LAMBS, MARKERS)) < 0.5, both[:, 0], both[:, 1])
dosages = gametes.sum(axis=1)
centred = (dosages - 2 * frequencies) / np.sqrt(2 * frequencies @ (1 - frequencies))


def genetic(variance):
    return variance**0.5 * centred @ rng.normal(size=MARKERS)


def noise(variance, count=size):
    return rng.normal(0, variance**0.5, count)


ids = np.array([f"L{number}" for number in range(1, size + 1)])
names = np.append(ids, "0")[parents]
growth, pen, age = genetic(0.35), np.arange(size) // 4, rng.integers(80, 121, size)
flock, scans = rng.integers(6, size=size), rng.integers(1, 5, size)
lifespan = 60 + 12 * (genetic(0.2) + noise(0.8))
trials = rng.integers(4, 11, size)
weight = growth + genetic(0.15)[parents[1]] + noise(0.1, 6)[flock] + noise(0.5)
records = pd.DataFrame(
    {
        "animal": ids,
        "sire": names[0],
        "dam": names[1],
        "year": year,
        "flock": np.array(list("ABCDEF"))[flock],
        "sex": np.where(male, "M", "F"),
        "age": age,
        "weight": (30 + 2 * male + 0.15 * (age - 100) + 4 * weight).round(1),
        "fleece": (3 + 0.4 * (0.5 * growth + genetic(0.3) + noise(0.6))).round(2),
        "fat": (6 + genetic(0.3) + noise(1.4) / scans**0.5).round(1),
        "scans": scans,
        "survived": np.where(0.7 - 0.3 * male + genetic(0.5) + noise(1) > 0, "Y", "N"),
        "ease": 1 + np.digitize(genetic(0.4) + noise(1), [0, 0.9, 1.7]),
        "ticks": rng.poisson(np.exp(1.2 + genetic(0.2) + noise(0.3))),
        "trials": trials,
        "passed": rng.binomial(trials, 1 / (1 + np.exp(-genetic(0.4) - noise(0.4)))),
        "lifespan": lifespan.clip(max=70).round(),
        "censored": np.where(lifespan > 70, "right", ""),
    }
    | {f"mate_{step}": ids[4 * pen + (np.arange(size) + step) % 4] for step in (1, 2, 3)}
)[FOUNDERS:]

ewes, months = (
    np.repeat(np.flatnonzero(~male & (year > 2019)), 3),
    rng.integers(1, 7, 3 * YEARS * LAMBS // 2),
)
own = genetic(0.3)[ewes] + genetic(0.1)[ewes] * (months - 3.5) / 1.7 + noise(0.2)[ewes]
milk = pd.DataFrame(
    {
        "animal": ids[ewes],
        "month": months,
        "milk": (3 - 0.2 * months + 0.4 * (own + noise(0.5, len(own)))).round(2),
    }
)
distances = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))

FOLDER.mkdir(exist_ok=True)
records.to_csv(FOLDER / "records.csv", index=False)
milk.to_csv(FOLDER / "milk.csv", index=False)
origin = np.where(np.arange(size) < FOUNDERS // 2, "hill", "lowland")
pedigree = pd.DataFrame(
    {"animal": ids, "sire": names[0], "dam": names[1], "origin": np.where(year == 2019, origin, "")}
)
pedigree.to_csv(FOLDER / "pedigree.csv", index=False)
pd.DataFrame(0.5**distances, list("ABCDEF"), list("ABCDEF")).rename_axis("flock").to_csv(
    FOLDER / "flocks.csv"
)
lines = (
    f"{name:<5}{''.join(map(str, row))}\n"
    for name, row in zip(ids[-GENOTYPED:], dosages[-GENOTYPED:], strict=True)
)
(FOLDER / "genotypes.txt").write_text("".join(lines))


def write_calls(name, calls, index):
    markers = [f"m{number}" for number in range(1, calls.shape[1] + 1)]
    pd.DataFrame(calls, pd.Index(index, name="id"), markers).to_csv(FOLDER / name)


POOL, CLONES, CROP_MARKERS = 15, 80, 50
inbreds = 2 * (rng.random((2 * POOL, CROP_MARKERS)) < 0.5)
inbred_ids = np.array([f"{pool}{number}" for pool in "DF" for number in range(1, POOL + 1)])
write_calls("lines.csv", inbreds, inbred_ids)
general = (inbreds - 1) @ noise(1 / CROP_MARKERS, CROP_MARKERS)
dent, flint = np.repeat(np.arange(POOL), POOL), POOL + np.tile(np.arange(POOL), POOL)
yields = (10 + general[dent] + general[flint] + noise(1, POOL**2)).round(1)
tested = np.where(rng.random(POOL**2) < 0.7, yields, np.nan)
hybrids = pd.DataFrame({"dent": inbred_ids[dent], "flint": inbred_ids[flint], "yield": tested})
hybrids.to_csv(FOLDER / "hybrids.csv", index=False)

copies = rng.binomial(4, 0.5, (CLONES, CROP_MARKERS))
clone_ids = [f"C{number}" for number in range(1, CLONES + 1)]
write_calls(
    "clone_calls.csv", np.array(["AAAA", "AAAG", "AAGG", "AGGG", "GGGG"])[copies], clone_ids
)
yields = 20 + (copies - 2) @ noise(1 / CROP_MARKERS, CROP_MARKERS) + noise(1, CLONES)
pd.DataFrame({"clone": clone_ids, "yield": yields.round(1)}).to_csv(
    FOLDER / "clones.csv", index=False
)

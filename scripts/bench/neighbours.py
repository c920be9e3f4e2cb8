"""A workload, and the same with one thing changed: python neighbours.py WORKLOAD [CHANGE …].

WORKLOAD is a config's path, a shared case such as warcolak, or a job such as "sites 220". Its
records and pedigree must be CSV files. The records are not simulated again, so only times compare.
With --rivals, each neighbour also tries the kernels that `auto` did not take, as in auto.py.
"""

import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from auto import COLUMNS, rivals
from timing import SCRATCH, fit, header, row, write_config
from workloads import workload

import pedigibbs

RECORDS_A_PEN = 12


@dataclass
class Study:
    """A config's tables, its records, and its pedigree with parents first and "" for unknown."""

    tables: dict
    records: pd.DataFrame
    pedigree: pd.DataFrame | None

    @staticmethod
    def read(path):
        tables = tomllib.loads(path.read_text())
        data = tables["data"]
        for role in {"records", "pedigree", "genotypes"} & set(data):
            data[role] = str((path.parent / data[role]).resolve())
        pedigree = None
        if "pedigree" in data:
            columns = data.pop("pedigree_columns", None)
            keys = {"data.pedigree_columns": columns} if columns else {}
            pedigree = pedigibbs.pedigree(data["pedigree"], set=keys).animals.iloc[:, :3].copy()
        return Study(tables, pd.read_csv(data["records"], dtype=str), pedigree)

    def write(self):
        for role, frame in (("records", self.records), ("pedigree", self.pedigree)):
            if frame is not None:
                frame.to_csv(SCRATCH / f"{role}.csv", index=False)
                self.tables["data"][role] = f"{role}.csv"
        return write_config(self.tables)

    def columns(self, family=None):
        """The columns of the traits, or of those of one family."""
        traits = self.tables["traits"].items()
        chosen = [pair for pair in traits if family in (None, pair[1].get("family", "gaussian"))]
        return list(dict.fromkeys(trait.get("column", name) for name, trait in chosen))

    def some(self, rng, eligible, share):
        """The positions of a share of all animals, from among those in a mask."""
        count = min(max(round(share * len(eligible)), 1), eligible.sum())
        return rng.choice(np.flatnonzero(eligible), count, replace=False)


def known_parents(study, rng):
    """One animal in 300 gets a sire, from among the founders before it."""
    animals = study.pedigree
    is_founder = (animals["sire"] == "") & (animals["dam"] == "")
    for at in study.some(rng, (animals["sire"] == "") & (animals.index > 1), 1 / 300):
        earlier = is_founder[:at] & (animals["animal"][:at] != animals.at[at, "dam"])
        animals.at[at, "sire"] = rng.choice(animals["animal"][:at][earlier])


def recorded_parents(study, rng):
    """Up to one animal in 100 is a parent that gets a copy of someone's record."""
    animals, records = study.pedigree, study.records
    column = next(trait["direct"] for trait in study.tables["traits"].values() if "direct" in trait)
    is_parent = animals["animal"].isin({*animals["sire"], *animals["dam"]})
    chosen = study.some(rng, is_parent & ~animals["animal"].isin(records[column]), 1 / 100)
    copies = records.sample(len(chosen), random_state=rng)
    copies[column] = animals["animal"].to_numpy()[chosen]
    study.records = pd.concat([records, copies], ignore_index=True)


def inbreeding(study, rng):
    """One animal in 100 is by its dam's sire, or by her selfing if that is unknown."""
    animals = study.pedigree
    chosen = study.some(rng, animals["dam"] != "", 1 / 100)
    dams = animals.set_index("animal").loc[animals["dam"][chosen]]
    animals.loc[chosen, "sire"] = np.where(dams["sire"] == "", dams.index, dams["sire"])


def missing_records(study, rng):
    """A tenth of each trait's values are lost."""
    for column in study.columns():
        study.records.loc[rng.random(len(study.records)) < 0.1, column] = None


def random_term(study, rng):
    """Records share pens at random, which add a tenth to the variance of a measurement."""
    records = study.records
    pens = len(records) // RECORDS_A_PEN
    records["new_pen"] = rng.integers(pens, size=len(records))
    for column in study.columns("gaussian"):
        values = records[column].astype(float)
        records[column] = values + rng.normal(0, values.std() / 3, pens)[records["new_pen"]]
    for trait in study.tables["traits"].values():
        trait["random"] = [*trait.get("random", []), "new_pen"]


def weights(study, rng):
    """Each measurement has a weight from ¼ to 1, and noise that suits a residual share of ½."""
    records = study.records
    records["new_weight"] = (4 ** rng.uniform(-1, 0, len(records))).round(2)
    for column in study.columns("gaussian"):
        values = records[column].astype(float)
        added = values.var() / 2 * (1 / records["new_weight"] - 1)
        records[column] = values + rng.normal(0, np.sqrt(added))
    for trait in study.tables["traits"].values():
        if trait.get("family", "gaussian") == "gaussian":
            trait["weights"] = "new_weight"


def groups(study, rng):
    """Unknown parents come from three fixed groups."""
    study.pedigree["new_group"] = rng.choice(list("abc"), len(study.pedigree))
    study.tables["genetic_groups"] = {"by": "new_group"}


def prior(study, rng):
    """The half-t priors have 10 degrees of freedom."""
    priors = study.tables.setdefault("priors", {})
    traits = study.tables["traits"].values()
    for key in ["residual", *["genetic"] * any("direct" in trait for trait in traits)]:
        priors.setdefault(key, {"df": 10})


def seed(study, rng):
    study.tables.setdefault("sampler", {})["seed"] = 2


OF_A_PEDIGREE = known_parents, recorded_parents, inbreeding, groups
OTHERS = missing_records, random_term, weights, prior, seed
CHANGES = {change.__name__: change for change in (*OF_A_PEDIGREE, *OTHERS)}

if __name__ == "__main__":
    name, *wanted = (argument for argument in sys.argv[1:] if argument != "--rivals")
    with_rivals = "--rivals" in sys.argv
    path = Path(name) if name.endswith(".toml") else workload(name)
    path = path.rename(SCRATCH / "workload.toml") if path.parent == SCRATCH else path
    columns = "Kernel", "Converged", "Seconds", "Times the workload's"
    header(f"`{name}`", *columns, *(COLUMNS if with_rivals else ()))
    first = None
    for change in ["none", *(wanted or CHANGES)]:
        study = Study.read(path)
        if CHANGES.get(change) in OF_A_PEDIGREE and study.pedigree is None:
            continue
        if change != "none":
            CHANGES[change](study, np.random.default_rng(1))
        config = study.write()
        took, info, _ = fit(config)
        first = first or took.wall
        row(
            change,
            info["kernel"],
            info["converged"],
            f"{took.wall:.0f}",
            f"{took.wall / first:.2f}",
            *(rivals(config, took, info) if with_rivals else ()),
        )

"""The models of published studies, at default settings: python studies.py [STUDY …]."""

import sys
import tomllib

import numpy as np
import pandas as pd
from timing import HERD5K, SCRATCH, SHARED, fit, header, row, write_config
from workloads import millet

SQUIRRELS = SHARED / "cases/planned/squirrels.toml"


def environments(sites=30, factors=3, founders=50, lines=500):
    """Crosses among founders, of which each is grown in half of the environments."""
    rng = np.random.default_rng(1)
    loadings = rng.normal([0.8, 0, 0], [0.2, 0.4, 0.3], (sites, factors))
    root = np.linalg.cholesky(loadings @ loadings.T + 0.2 * np.eye(sites))
    parents = rng.integers([0, founders // 2], [founders // 2, founders], (lines, 2))
    values = rng.normal(size=(founders, sites))[parents].mean(axis=1)
    values = (values + rng.normal(size=(lines, sites)) / np.sqrt(2)) @ root.T
    line, site = np.nonzero(rng.random((lines, sites)) < 0.5)
    yields = 10 + values[line, site] + rng.normal(size=len(line))
    names = 1 + founders + np.arange(lines)
    tables = {
        "records": {"line": names[line], "site": site + 1, "yield": yields},
        "pedigree": {"line": names, "sire": 1 + parents[:, 0], "dam": 1 + parents[:, 1]},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(SCRATCH / f"{name}.csv", index=False)
    return write_config(
        {
            "data": {name: f"{name}.csv" for name in tables},
            "traits": {"yield": {"by": "site", "direct": "line"}},
            "priors": {"genetic": {"family": "factor_analytic", "factors": factors}},
        }
    )


def changed(case, trait, **keys):
    """A case with some keys of a trait changed."""
    tables = tomllib.loads(case.read_text())
    for role in ("records", "pedigree"):
        tables["data"][role] = str(case.parent / tables["data"][role])
    tables["traits"][trait] |= keys
    return tables


def larch():
    """With a genetic dispersion. The case's genetic prior has no room for that."""
    tables = changed(SHARED / "cases/larch.toml", "DOS", dispersion={"direct": "id"})
    del tables["priors"]
    return write_config(tables)


STUDIES = {
    "herd5k": lambda: HERD5K,
    "millet": millet,
    "environments": environments,
    "hurdle": lambda: SQUIRRELS,
    "zero_inflated": lambda: write_config(
        changed(SQUIRRELS, "lrs", family="zero_inflated_poisson")
    ),
    "larch": larch,
}

if __name__ == "__main__":
    header("Study", "Kernel", "Converged", "Seconds", "GB", "ESS a second, while sampling")
    for name in sys.argv[1:] or STUDIES:
        took, info, ess = fit(STUDIES[name]())
        rate = ess / info["seconds"]["sampling"]
        figures = f"{took.wall:.0f}", f"{took.gigabytes:.1f}", f"{rate:.3g}"
        row(name, info["kernel"], info["converged"], *figures)

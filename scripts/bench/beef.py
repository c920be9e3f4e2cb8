"""`beef 1000` against MCMCglmm: python beef.py [ROUNDS].

The peer's script needs traits that share one model, so it gets only the two with maternal effects,
under inverse Wishart priors at the true variances. Ours is the whole model at default settings.
The peer's chains are short, which overstates their ESS. All of that favours the peer, so the ratio
is a lower bound.
"""

import sys
import tomllib

import numpy as np
import pandas as pd
from timing import SCRATCH, SHARED, fit, header, row, timed, two_chains, write_config


def inverse_wishart(deviations):
    return {
        "family": "inverse_wishart",
        "df": len(deviations) + 2,
        "mean": np.diag(np.square(deviations)).tolist(),
    }


rounds = int(sys.argv[1]) if sys.argv[1:] else 2000
timed(sys.executable, SHARED / "bench/industry.py", "beef", SCRATCH, 1000)
_, info, ess = fit(SCRATCH / "fit.toml")
ours = ess / info["seconds"]["sampling"]
print(f"Ours has an ESS of {ess:.0f}, at {ours:.3g} a second.", flush=True)

pedigree = pd.read_csv(SCRATCH / "pedigree.csv")
pedigree[["animal", "sire", "dam"]].to_csv(SCRATCH / "pedigree.csv", index=False)
tables = tomllib.loads((SCRATCH / "fit.toml").read_text())
del tables["traits"]["yearling"]
tables["priors"] = {
    "genetic": inverse_wishart([2.6, 11, 1.3, 8.5]),
    "random": {"dam": inverse_wishart([0.9, 7.5])},
    "residual": inverse_wishart([3, 18]),
}
command = sys.executable, SHARED / "bench/mcmcglmm.py", write_config(tables), rounds
_, chains, seconds = two_chains(*command)
peers_ess = (chains[0]["ess_bulk"] + chains[1]["ess_bulk"]).min()
peers = peers_ess / (0.9 * seconds)

header("Peer, s", "Its ESS", "Peer, ESS a second", "Ours", "Ratio, at least")
row(f"{seconds:.0f}", peers_ess, f"{peers:.3g}", f"{ours:.3g}", f"{ours / peers:.0f}")

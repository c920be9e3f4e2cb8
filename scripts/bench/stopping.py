"""Is stopping early honest? python stopping.py [SEEDS] fits 64 chains with each of many seeds.

Each posterior mean is held against that of one long run of four chains. Its error over `mcse_mean`
should have a root mean square near 1, and the errors should average nearly 0.
"""

import logging
import sys

import numpy as np
import pandas as pd
from timing import SHARED, header, row

import pedigibbs

CASES = {
    "Gaussian: `bluetit`": (SHARED / "cases/bluetit.toml", 100_000),
    "Binary: `phoenix_binary`": (SHARED / "cases/phoenix_binary.toml", 100_000),
}
"""Each with the draws a chain of its long run."""
SEEDS = int(sys.argv[1]) if sys.argv[1:] else 200
logging.getLogger("pedigibbs").setLevel(logging.ERROR)


def fitted(config, **sampler):
    settings = {f"sampler.{key}": value for key, value in sampler.items()}
    run = pedigibbs.fit(config, set=settings | {"sampler.kernel": "gibbs"}, progress=False)
    return run.summary.set_index("parameter").query("sd > 0"), run.info


header(
    "Case",
    "Converged",
    "Median warm-up",
    "Median draws",
    "Errors over `mcse_mean`: lowest and highest root mean square",
    "Largest mean error, in sd",
)
for name, (config, length) in CASES.items():
    long, _ = fitted(config, chains=4, seed=0, warmup=2000, draws=length // 10, thin=10)
    tables, infos = zip(
        *(fitted(config, chains=64, seed=seed) for seed in range(1, SEEDS + 1)), strict=True
    )
    means, errors_of_means = (
        pd.DataFrame([table[column] for table in tables], range(SEEDS))
        for column in ("mean", "mcse_mean")
    )
    errors = means - long["mean"]
    stated = (errors_of_means**2 + long["mcse_mean"] ** 2) ** 0.5
    ratios = np.sqrt(((errors / stated) ** 2).mean())
    row(
        name,
        f"{sum(info['converged'] for info in infos)} of {SEEDS}",
        *(f"{np.median([info[key] for info in infos]):.0f}" for key in ("warmup", "draws")),
        f"{ratios.min():.2f} to {ratios.max():.2f}",
        f"{(errors.mean() / long['sd']).abs().max():.3f}",
    )
    print(pd.DataFrame({"ratio": ratios, "bias": errors.mean() / long["sd"]}), file=sys.stderr)

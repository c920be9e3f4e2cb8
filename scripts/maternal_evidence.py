"""How often the evidence favours a maternal genetic effect, in herds with and without one.

    python scripts/maternal_evidence.py [herds of each kind]

All herds have the same pedigree, so they share one compilation. Their genes and records are drawn
anew.
"""

import logging
import sys

import numpy as np
import pandas as pd

import pedigibbs
from pedigibbs.answering.checks.evidence import log_evidence
from pedigibbs.answering.results.matrices import Matrices
from pedigibbs.answering.results.solving import factor_of

SIRES, DAMS, LITTER, GENERATIONS = 8, 24, 4, 3
DIRECT, MATERNAL, RESIDUAL = 0.3, 0.25, 0.45
MODELS = {"direct": {"direct": "animal"}, "maternal": {"direct": "animal", "maternal": "dam"}}
SETTINGS = {"sampler": {"kernel": "gibbs", "chains": 2, "draws": 400, "thin": 4, "warmup": 250}}


def breed(rng):
    """Each generation's parents come from the last. Ids count from 1, and odd ones are male."""
    rows = [(animal, 0, 0) for animal in range(1, 2 * DAMS + 1)]
    last = np.arange(1, len(rows) + 1)
    for _ in range(GENERATIONS):
        sires, dams = (
            rng.choice(last[::2], SIRES, replace=False),
            rng.choice(last[1::2], DAMS, replace=False),
        )
        last = len(rows) + 1 + np.arange(DAMS * LITTER)
        rows += zip(
            last, np.repeat(np.resize(sires, DAMS), LITTER), np.repeat(dams, LITTER), strict=True
        )
    return pd.DataFrame(rows, columns=["animal", "sire", "dam"])


def record(rng, pedigree, root, maternal):
    """Without a maternal effect, its variance goes to the residual."""
    young = pedigree[pedigree["dam"] > 0]
    own, mothering = (root @ rng.normal(size=(len(root), 2)) * np.sqrt([DIRECT, maternal])).T
    noise = rng.normal(0, np.sqrt(RESIDUAL + MATERNAL - maternal), len(young))
    return young.assign(y=own[young["animal"] - 1] + mothering[young["dam"] - 1] + noise)


def evidence(trait, records, pedigree):
    """What `compare` gives as log_evidence, without its leave-one-out."""
    config, data = SETTINGS | {"traits": {"y": trait}}, {"records": records, "pedigree": pedigree}
    run, problem = pedigibbs.fit(config, progress=False, **data), pedigibbs.build(config, **data)
    return log_evidence(problem, factor_of(problem), Matrices.of(run.info, run.tree).thinned(400))


def main(herds):
    logging.getLogger("pedigibbs").setLevel(logging.ERROR)
    rng = np.random.default_rng(1)
    pedigree = breed(rng)
    related = pedigibbs.pedigree(pedigree)
    order = np.argsort(related.animals["animal"].astype(int).to_numpy())
    root = np.linalg.cholesky(np.linalg.inv(related.inverse.toarray())[np.ix_(order, order)])
    for maternal in (MATERNAL, 0):
        data = (record(rng, pedigree, root, maternal) for _ in range(herds))
        found = np.array(
            [[evidence(trait, records, pedigree) for trait in MODELS.values()] for records in data]
        )
        gains, errors = found[:, 1, 0] - found[:, 0, 0], np.hypot(*found[..., 1].T)
        print(
            f"maternal variance {maternal}: favoured in {(gains > 0).sum()} of {herds} herds, "
            "by over 3 in "
            f"{(gains > 3).sum()}; median gain {np.median(gains):.2f}, "
            f"median error {np.median(errors):.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50)

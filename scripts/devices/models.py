"""A model of each kind, on simulated herds. Each is a config, and the herd's dams."""

import numpy as np

import pedigibbs

ANIMAL = {"fixed": ["group", "sex"], "direct": "animal"}
MATERNAL = ANIMAL | {"maternal": "dam", "random": ["dam"]}
SIRE = {"fixed": ["group", "sex"], "sire": "sire"}
SMALL, HERD, LARGE = 130, 550, 5500
"""With these many dams, a herd has about 1,000, 5,000 and 50,000 animals."""


def herd(dams, genotyped=False):
    """Records with a column of every kind, their pedigree, and any genotypes."""
    programme = {
        "population": {"sires": dams // 20, "dams": dams, "years": 8, "herds": max(dams // 100, 2)},
        "traits": {"y": {"maternal": True, "group_sd": 10}},
        "covariances": {"genetic": [[150, -35], [-35, 90]], "dam": 40, "residual": 255},
    }
    if genotyped:
        programme["genome"] = {"markers": 2000, "genotyped": {"year": {"min": 4}}}
    simulation = pedigibbs.simulate(programme)
    records = simulation.records
    rng = np.random.default_rng(1)
    latent = (records["y"] - records["y"].mean()) / records["y"].std()
    records = records.assign(
        z=np.where(rng.random(len(records)) < 0.7, latent + rng.normal(size=len(records)), np.nan),
        event=(latent > 0.5).astype(int),
        grade=np.digitize(latent, [-1, 0, 1]),
        count=rng.poisson(np.exp(latent / 2)),
        trials=5,
        successes=rng.binomial(5, 1 / (1 + np.exp(-latent))),
        censored=np.where(latent > 1, "right", ""),
        row=np.arange(len(records)) // 30,
        column=np.arange(len(records)) % 30,
        site=np.arange(len(records)) % 4,
    )
    return records, simulation.pedigree, simulation.genotypes


def model(dams, kernel="gibbs", **tables):
    config = {"traits": {"y": ANIMAL}} | tables
    return dams, config | {"sampler": {"kernel": kernel}}


def family(column, **keys):
    return model(SMALL, traits={column: ANIMAL | keys})


def related(table):
    return model(SMALL, traits={"y": ANIMAL | {"random": ["own"]}}, relationships={"own": table})


def prior(trait=SIRE, **table):
    return model(SMALL, traits={"y": trait}, priors={"genetic": table})


TWO = {"y": ANIMAL, "z": ANIMAL}
MODELS = {
    "default": model(SMALL, "auto"),
    "one term, 5,000": model(HERD),
    "one term, 50,000": model(LARGE),
    "maternal, 5,000": model(HERD, traits={"y": MATERNAL}),
    "maternal, 50,000": model(LARGE, traits={"y": MATERNAL}),
    "two traits": model(SMALL, traits=TWO),
    "residual classes": model(SMALL, residuals={"classes": "group"}),
    "student_t": model(SMALL, residuals={"distribution": "student_t"}),
    "binary": family("event", family="binary"),
    "ordinal": family("grade", family="ordinal"),
    "poisson": family("count", family="poisson"),
    "binomial": family("successes", family="binomial", trials="trials"),
    "censored": family("y", censoring="censored"),
    "hurdle_poisson": family("count", family="hurdle_poisson"),
    "zero_inflated_poisson": family("count", family="zero_inflated_poisson"),
    "dispersion": family("y", dispersion={"direct": "animal"}),
    "poisson, sparse pedigree": family("count", family="poisson"),
    "hurdle, sparse pedigree": family("count", family="hurdle_poisson"),
    "autoregressive": related({"autoregressive": ["row", "column"]}),
    "dominance": related({"kind": "dominance", "column": "animal"}),
    "markers": model(SMALL, genomic={"rank": 500}),
    "factor_analytic": prior(ANIMAL | {"by": "site"}, family="factor_analytic", factors=1),
    "factor_analytic, shared records": model(
        SMALL,
        traits=dict.fromkeys(("y", "z", "count"), ANIMAL),
        priors={"genetic": {"family": "factor_analytic", "factors": 1}},
    ),
    "inverse_wishart": prior(family="inverse_wishart", df=4, mean=40),
    "generalized_inverse_wishart": prior(
        MATERNAL, family="generalized_inverse_wishart", df=[8, 6], mode=[100, 100]
    ),
    "uniform": prior(MATERNAL, family="uniform", upper=1000),
    "beta_ratio": prior(family="beta_ratio", a=1, b=2, max_ratio=1),
    "scaled_inverse_chi_square": prior(
        family="scaled_inverse_chi_square", df=4, value=40, max_ratio=1
    ),
    "fixed": prior(family="fixed", value=40),
    "sticks, sire model": prior(family="dirichlet_process"),
    "sticks, animal model": prior(ANIMAL, family="dirichlet_process"),
    "urn": prior(family="dirichlet_process", method="urn"),
    "collapsed, sire model": model(SMALL, "collapsed", traits={"y": SIRE}),
    "collapsed": model(SMALL, "collapsed", traits={"y": MATERNAL}),
    "rotated": model(SMALL, "rotated", traits=TWO),
}
WITHOUT_DAMS = {name for name in MODELS if name.endswith("sparse pedigree")}
"""Their pedigrees name only sires, so that an animal has few ancestors."""

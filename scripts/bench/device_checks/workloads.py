"""The simulated jobs that stages 2 and 3 share."""

from timing import SCRATCH, SHARED

SIZES = {
    "beef": (["beef", 5000], ["beef", 200]),
    "dairy": (["dairy", 5000], ["dairy", 100]),
    "genotyped": (
        ["genomic", 5000, "--genotyped", 30_000],
        ["genomic", 400, "--genotyped", 3200, "--markers", 1000],
    ),
    "mixture": (["genomic", 500], ["genomic", 40, "--markers", 400]),
}
"""The arguments of industry.py: at full size, and for a rehearsal."""


def simulated(stage, name):
    """The config of a job, whose files are made once."""
    kind, *size = SIZES[name][stage.small]
    config = SCRATCH / name / "fit.toml"
    if not config.exists():
        stage.python(SHARED / "bench/industry.py", kind, config.parent, *size)
        if name == "mixture":
            config.write_text(config.read_text() + '\n[priors.genetic]\nfamily = "bayes_r"\n')
    return config

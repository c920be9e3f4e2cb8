"""Stage 1: posteriors against those of other programs, and runs that repeat bit for bit."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import xarray as xr
from timing import SHARED

from device_checks.stage import OutOfTime

MOST_ERRORS = 4
MOST_GAP_IN_SD = 0.25
_CORES_A_CHECK = 3
_CHAINS_OF_A_REHEARSAL = 16
_POLL_SECONDS = 0.01
_AS_MCMCGLMM = {"priors.fixed_effects.units": "residual"}
_NEARLY_NORMAL = {
    "family": "dirichlet_process",
    "method": "stick_breaking",
    "precision": 300,
    "base": {"family": "half_t", "df": 3, "scale": 1},
}
"""With so high a precision few sires share a cluster, and the reference's normal model holds."""

CASES = {
    "gibbs": ("bluetit", {"sampler.kernel": "gibbs"}),
    "collapsed": ("bluetit", {"sampler.kernel": "collapsed"}),
    "rotated": ("bluetit", {"sampler.kernel": "rotated"}),
    "threshold": ("phoenix_binary", _AS_MCMCGLMM),
    "sticks": ("mastitis", _AS_MCMCGLMM | {"priors.genetic": _NEARLY_NORMAL}),
    "float32": ("bluetit", {"sampler.precision": "float32"}),
}
LARGER_CASES = {
    "gibbs, maternal": ("herd5k", {"sampler.kernel": "gibbs"}),
    "collapsed, slopes": ("larch", {"sampler.kernel": "collapsed"}),
    "threshold, ordinal": ("phoenix_ordinal", _AS_MCMCGLMM),
    "counts": ("phoenix_count", _AS_MCMCGLMM),
    "float32, threshold": ("phoenix_binary", _AS_MCMCGLMM | {"sampler.precision": "float32"}),
}


def run(stage):
    """Most of a check's time is the compiler's, on the CPU, so several share the device."""
    cases = CASES if stage.small else CASES | LARGER_CASES
    checks = [(name, _against_reference, stage, *case) for name, case in cases.items()]
    kernels = ["gibbs"] if stage.small else ["gibbs", "collapsed"]
    checks[2:2] = [(f"repeated and resumed, {name}", _repeated, stage, name) for name in kernels]
    at_once = 1 if stage.platform == "tpu" else max(stage.cores // _CORES_A_CHECK, 2)
    with ThreadPoolExecutor(at_once) as pool:
        list(pool.map(lambda check: stage.check(*check), checks))


def _usual(stage):
    many = {"sampler.chains": _CHAINS_OF_A_REHEARSAL} if stage.platform == "cpu" else {}
    return many | {"output.report": False}


def _against_reference(stage, case, settings):
    folder, info = stage.run("fit", SHARED / f"cases/{case}.toml", _usual(stage) | settings)
    theirs = pd.read_csv(SHARED / f"cases/{case}.reference.csv", index_col="parameter")
    ours = pd.read_csv(folder / "summary.csv", index_col="parameter").loc[theirs.index]
    errors = (ours["mean"] - theirs["mean"]).abs() / np.hypot(
        ours["mcse_mean"], theirs["mcse_mean"]
    )
    gaps = (ours["sd"] / theirs["sd"] - 1).abs()
    agrees = (errors < MOST_ERRORS).all() and (gaps < MOST_GAP_IN_SD).all()
    return {
        "passed": agrees and info["converged"],
        "case": case,
        **{key: info[key] for key in ("converged", "kernel", "chains", "warmup", "draws")},
        "worst z": errors.max(),
        "worst gap in sd": gaps.max(),
    }


def _repeated(stage, kernel):
    """Three runs, each compiled afresh: two whole, and one that is killed and resumed."""
    config = SHARED / "cases/bluetit.toml"
    draws = 500 if stage.platform == "cpu" else 3000
    settings = _usual(stage) | {"sampler.kernel": kernel, "sampler.draws": draws}
    first, second = (stage.run("fit", config, settings)[0] for _ in range(2))

    words, killed = stage.command("fit", config, settings | {"sampler.checkpoint_seconds": 0})
    with stage.started(*words) as process:
        while not (draws_kept := _draws_in_checkpoint(killed)) and process.poll() is None:
            if stage.seconds_left() < 0:
                raise OutOfTime
            time.sleep(_POLL_SECONDS)
    stage.python("-m", "pedigibbs", "resume", killed)
    repeats, resumes = (_are_identical(first, other) for other in (second, killed))
    return {
        "passed": repeats and resumes and 0 < draws_kept < draws,
        "repeats": repeats,
        "resumes": resumes,
        "killed near draw": draws_kept,
    }


def _draws_in_checkpoint(folder):
    try:
        with np.load(max(folder.glob("checkpoints/????????.npz"))) as newest:
            return json.loads(str(newest["progress"]))["draws"]
    except (ValueError, FileNotFoundError):
        return 0


def _are_identical(one, other):
    """The draws to the last bit, and the breeding values to the last digit that is written."""
    first, second = (
        xr.load_dataset(folder / "posterior.nc", group="posterior") for folder in (one, other)
    )
    values = {(folder / "breeding_values.csv").read_text() for folder in (one, other)}
    return first.equals(second) and len(values) == 1

"""The estimates in the folder of an earlier `fit` or `solve`."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pedigibbs.errors import InputError

FILES = ("run.json", "summary.csv")


@dataclass(frozen=True)
class EarlierEstimates:
    """What a run found, and the model that it found it for.

    Attributes:
        name: The run, for messages.
        info: Its `run.json`.
        values: The posterior mean or the REML estimate of each parameter, by name.
    """

    name: str
    info: Mapping[str, Any]
    values: Mapping[str, float]

    @staticmethod
    def of(name: str, info: Mapping[str, Any], summary: pd.DataFrame) -> "EarlierEstimates":
        values = dict(zip(summary["parameter"], summary["mean"].astype(float), strict=True))
        return EarlierEstimates(name, info, values)


def read_estimates(folder: Path) -> EarlierEstimates:
    """Read a finished `fit` or `solve --reml`. Its inputs are not needed."""
    info_file, summary_file = (folder / name for name in FILES)
    if not info_file.is_file():
        raise InputError(f"{folder} holds no run: there is no {info_file.name}.")
    try:
        info = json.loads(info_file.read_text(encoding="utf-8"))
        if info["command"] != "fit" and info.get("method") != "reml":
            raise InputError(
                f"{folder} holds no estimates of covariances. "
                "Name the folder of a `fit`, or of a `solve --reml`."
            )
        if not info["finished"]:
            raise InputError(f"{folder} has not finished. Continue it with `pedigibbs resume`.")
        return EarlierEstimates.of(str(folder), info, pd.read_csv(summary_file))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder}: a file is missing or damaged ({error}).") from None

"""What a run tells its user, and where."""

import json
import logging
import re

import numpy as np
import pandas as pd
import pytest
from herds import sire_records

import pedigibbs
from pedigibbs.answering.checks.loo import pareto_limit
from pedigibbs.machine import display
from pedigibbs.verbs.studies import commonest_warnings

MODEL = """
data.records = "records.csv"
traits.y = { sire = "sire", covariates = ["x"] }
priors.genetic = { family = "scaled_inverse_chi_square", df = 50, value = 3 }
sampler = { kernel = "gibbs", checkpoint_seconds = 0 }
"""


def test_the_terminal_the_folder_and_the_report_say_the_same(command, write, tmp_path, monkeypatch):
    monkeypatch.setattr(display, "_FIRST_SILENCE", 0)
    records = sire_records().assign(x=np.arange(500) % 7)
    records["y"] += 0.5 * records["x"]
    records.loc[17, "y"] = 9
    write("records.csv", records.to_csv(index=False))
    out = tmp_path / "run"
    _, table, messages = command("fit", write("model.toml", MODEL), "--out", out)

    warnings = json.loads((out / "run.json").read_text())["warnings"]
    page = (out / "report.html").read_text()
    for words in ("does not reproduce", "lean on the prior"):
        assert words in messages and words in page and words in " ".join(warnings)
    assert re.search(r"sampling: [\d,]+ of [\d,]+, lowest ESS [\d,]+ of 400, about \d+ s", messages)

    slope = pd.read_csv(out / "summary.csv", index_col="parameter").loc["x.y"]
    assert slope["hdi_low"] < 0.5 < slope["hdi_high"] and "\nx.y " in table


def test_many_traits_give_one_line_of_each_kind_and_routine_facts_are_notes(notes):
    records = sire_records().assign(site=np.arange(500) % 6, event=np.arange(500) // 6 % 2)
    traits = {
        f"site{site}": {"column": "event", "family": "binary", "subset": {"site": {"values": site}}}
        for site in range(6)
    }
    pedigibbs.build({"traits": traits}, records=records)
    for words in ("counts as the event", "No record has both"):
        (record,) = (own for own in notes.records if words in own.getMessage())
        assert record.levelno == logging.INFO and "The like holds for" in record.getMessage()


def test_a_sweep_counts_warnings_that_differ_only_in_their_details_as_one():
    warnings = [f"y: all alike in group[{level}]. Merge the level." for level in "abc"]
    assert commonest_warnings([*warnings, "z: another matter."]) == [
        (warnings[0], 3),
        ("z: another matter.", 1),
    ]


@pytest.mark.parametrize(("draws", "limit"), [(100, 0.5), (1000, 2 / 3), (10_000, 0.7)])
def test_the_limit_on_pareto_k_is_that_of_vehtari_and_others(draws, limit):
    assert pareto_limit(draws) == pytest.approx(limit)

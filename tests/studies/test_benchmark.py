"""The check of a device against the CPU."""

import pandas as pd
import pytest
from herds import herd

from pedigibbs.answering.benchmark import Benchmark


@pytest.mark.slow
def test_the_command_checks_the_posterior_and_times_growing_batches(command, write):
    for name, frame in zip(("records", "pedigree"), herd(), strict=True):
        write(f"{name}.csv", frame.to_csv(index=False))
    data = 'data = {records = "records.csv", pedigree = "pedigree.csv"}\n'
    config = write("model.toml", data + 'traits.a.direct = "animal"')
    status, output, _ = command("benchmark", config, "--max-chains", 8)
    assert status == 0 and "h2(a)" in output and "agrees with the CPU's" in output
    rows = [
        line.split()
        for line in output.partition("ess_per_second")[2].splitlines()
        if line.strip()[:1].isdigit()
    ]
    assert [row[:2] for row in rows] == [["4", "2"], ["8", "4"]]


@pytest.mark.parametrize(
    ("z", "converged", "words"),
    [
        (3, True, "agrees"),
        (-5, True, "differs"),
        (float("nan"), True, "differs"),
        (0, False, "did not converge"),
    ],
)
def test_the_verdict(z, converged, words):
    posterior = pd.DataFrame({"parameter": ["h2(a)", "h2(b)"], "z": [0.5, z]})
    result = Benchmark(
        posterior, pd.DataFrame(), {"converged": converged, "kernel": "gibbs", "device": "cpu"}
    )
    assert words in result.verdict and result.agrees == (words == "agrees")


def test_no_chains_is_bad_input(command):
    status, _, error = command("benchmark", "model.toml", "--max-chains", 0)
    assert status == 2 and "at least 1" in error

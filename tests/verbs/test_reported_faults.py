"""Each folder of ../shared/faults gives the result that its README calls right."""

import shlex

import numpy as np
import pandas as pd
import pytest
from herds import SHARED, needs_shared

FAULTS = SHARED / "faults"
OTHER_FORMATS = ("herd.hmp.txt", "herd.ped", "herd.traw", "report.txt", "centred.csv")
OTHER_MATRICES = ("tassel.txt", "r_data_frame.csv", "r_no_colnames.csv", "g.grm.gz")
# For each folder: further arguments of `solve`, or the file to predict from, and then words of a
# message or the first means of the result.
RIGHT = {
    "dropped-animals-blamed-on-ids": [("", "The first has 0.8, and genomic.min_call_rate")],
    "genotype-errors-miss-the-cause": [
        *((f"--set data.genotypes={name}", [-0.6833]) for name in OTHER_FORMATS),
        (
            "--set data.genotypes=na.vcf --set genomic.min_call_rate=1",
            "dropped 1 animal (low call rate): a1.",
        ),
    ],
    "inbred-lines-conflict-with-parents": [
        ("", [0.069, 0.014, 0.145, 0.301, 0.147, -0.105, -0.574])
    ],
    "lines-coded-0-1": [("--reml", [0.3506, 1.3352])],
    "matrix-files-refused": [
        (f"--set relationships.genetic.file={name}", [-1, 1, 0.25]) for name in OTHER_MATRICES
    ],
    "minus-9-among-centred-records": [("", "data.missing = [-9]")],
    "missing-code-9-hits-records": [
        ("", "genomic.missing = [9]"),
        ("--set genomic.missing=[9]", [-0.643, -0.65, -0.862, 0.509, 1.183, -0.512, -0.396, 1.372]),
    ],
    "numbered-x-drops-sons": [("", "only on chromosome 30")],
    "predict-ignores-min-call-rate": [("new.csv", [0.04, -0.216, 0.163])],
    "predict-raw-other-strand-reversed": [
        (name, [0, -1.569, 0.969]) for name in ("strand.raw", "strand.bed")
    ],
    "predict-refuses-newly-genotyped": [("new.csv", [-0.796, -0.43, 1.328])],
    "predict-swaps-slopes-between-traits": [
        ("new.csv", [19.652, -0.081, 4.488, -15.945, 0.019, -0.14])
    ],
    "predict-table-counts-other-allele": [("new.csv", [2.606, 2.018, -1.065, -3.256])],
    "raw-with-het-columns": [("--reml", [25.0683, 3.5723])],
    "row-column-triplets-taken-for-ids": [("", "'Row' and 'Column' look like positions")],
}


@needs_shared
@pytest.mark.parametrize("name", RIGHT)
def test_a_reported_fault_gives_its_right_result(name, command, tmp_path, monkeypatch):
    monkeypatch.chdir(FAULTS / name)
    for arguments, right in RIGHT[name]:
        predicts = name.startswith("predict")
        further = [] if predicts else shlex.split(arguments)
        *_, messages = command("solve", "model.toml", "--out", tmp_path, "--force", *further)
        result = "summary.csv" if "--reml" in arguments else "breeding_values.csv"
        if predicts:
            command("predict", tmp_path, "--genotypes", arguments, "--out", tmp_path, "--force")
            result = "predictions.csv"
        if isinstance(right, str):
            assert right in messages
        else:
            # The READMEs give three decimals.
            np.testing.assert_allclose(
                pd.read_csv(tmp_path / result)["mean"][: len(right)], right, atol=6e-4
            )
            (tmp_path / result).unlink()


NUMERIC = "--set data.records=records_numeric.csv --set data.pedigree=pedigree_numeric.csv"
# For each folder: commands, each with words of its messages or values of its summary.
OF_STRUCTURES = {
    "autoregressive-genetic-term": {f"check model.toml {NUMERIC}": "genetic term cannot be"},
    "blend-one-in-marker-space": {"solve model.toml": {"h2(y)": 0.5}},
    "by-100-levels-check-is-slow": {
        "check model.toml --set sampler.memory_gb=20": "Implied priors"
    },
    "by-age-drops-residual-covariance": {
        "solve model.toml --reml": {"h2(height_5)": 0.312, "h2(height_10)": 0.475},
        "solve fieldbook.toml --reml": {"cor(variety.value_height,variety.value_yield)": 0.201},
    },
    "constant-site-stalls-fit": {"check model.toml": "does not vary in the level 'n' of 'site'"},
    "derived-long-text-is-slow": {"check model.toml": "over 10,000 characters"},
    "derived-open-brackets-recursion": {"check model.toml": "derived.a: a closing bracket"},
    "dominance-refuses-partly-genotyped": {"check model.toml": "by markers and the pedigree"},
    "dominance-refuses-selfed-families": {"check model.toml": "dominance by the pedigree"},
    "factors-hide-unconnected-site": {
        "check model.toml": "say nothing of cov(variety.yield_a,variety.yield_d)"
    },
    "fam-with-more-phenotypes": {
        "solve model.toml --set output.keep=direct": {"direct.y[a1]": -1.0757}
    },
    "family-suggestion-misleads": {"check model.toml": "eggs   negative_binomial"},
    "fixed-effects-sd-overflow": {"check model.toml": "a number from"},
    "fixed-prior-ignored": {"solve model.toml": "priors.fixed_effects.sd has no effect"},
    "hurdle-covariate-of-count-only": {"check model.toml": "missing on 36 zeros of eggs"},
    "lettered-positions": {"check model.toml": "A to F are read as 1 to 6"},
    "positions-in-metres": {
        "solve model.toml --reml": {"rho(plot)[row]": 0.764, "rho(plot)[column]": 0.340}
    },
    "selfing-and-doubled-haploids-ignored": {
        "check model.toml": 'data.selfing = "Cross_Type"',
        "pedigree generations.csv": 'data.selfing = "fgen"',
    },
    "series-for-each-animal-refused": {
        "check model.toml --set relationships.drift.shared=true": "along test in each cow"
    },
    "site-without-full-grid": {
        "check model.toml": "east is one strip",
        "check no-layout.toml": "east have no positions",
    },
    "sites-stacked-on-one-grid": {
        "check model.toml": 'within = "site"',
        "check unplaced.toml": "14 records are at the one place '0:0'",
    },
    "solve-assumes-rho-half": {"solve model.toml": "rho(time)[t] = 0.5 was assumed"},
    "tetraploid-letter-calls": {"check model.toml": "more than two copies in a call"},
}


@needs_shared
@pytest.mark.parametrize("name", OF_STRUCTURES)
def test_a_fault_of_a_structure_gives_its_right_result(name, command, tmp_path, monkeypatch):
    monkeypatch.chdir(next(FAULTS.rglob(name)))
    for line, right in OF_STRUCTURES[name].items():
        out = [] if line.startswith("check") else ["--out", tmp_path, "--force"]
        _, *texts = command(*shlex.split(line), *out)
        if isinstance(right, str):
            assert right in "".join(texts)
        else:
            means = pd.read_csv(tmp_path / "summary.csv", index_col="parameter")["mean"]
            np.testing.assert_allclose(means[list(right)], list(right.values()), atol=6e-4)


@needs_shared
def test_an_uncertain_haploid_dosage_counts_twice(command, tmp_path, monkeypatch):
    monkeypatch.chdir(next(FAULTS.rglob("haploid-ds-without-gt")))
    command("solve", "model.toml", "--out", tmp_path / "run")
    command("predict", tmp_path / "run", "--genotypes", "males.vcf", "--out", tmp_path / "new")
    means = pd.read_csv(tmp_path / "new/predictions.csv")["mean"]
    np.testing.assert_allclose(means, [-2.724, -3.837], atol=6e-4)

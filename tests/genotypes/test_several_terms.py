"""Genomic terms for any column, their products, and polyploids, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from herds import SHARED, Dense, by_label, genomic, held, needs_shared

import pedigibbs
from pedigibbs import InputError

RNG = np.random.default_rng(3)
EVERY_MARKER = {"min_maf": 0, "blend": 0.0001}


def lines(prefix, count, frequency):
    dosages = 2 * (RNG.random((count, 80)) < frequency)
    ids = pd.Index([f"{prefix}{number}" for number in range(count)], name="id")
    return pd.DataFrame(dosages, ids, [f"m{number}" for number in range(80)])


DENT, FLINT = lines("D", 8, 0.3), lines("F", 6, 0.6)
HYBRIDS = pd.MultiIndex.from_product([DENT.index, FLINT.index], names=["dent", "flint"])
RECORDS = HYBRIDS.to_frame(index=False).assign(y=RNG.normal(10, 2, len(HYBRIDS)))
RECORDS.loc[::5, "y"] = np.nan
VARIANCES = {"dent": 1.5, "flint": 0.7, "dent:flint": 0.4, "residual": 1.0}
COVARIANCES = {name: np.array([[value]]) for name, value in VARIANCES.items()}
KINDS = {
    "dent": {"kind": "genomic"},
    "flint": {"kind": "genomic"},
    "dent:flint": {"kind": "product"},
}
TRAITS = {"y": {"random": list(KINDS)}}


def blended(dosages):
    return 0.95 * genomic(dosages) + 0.05 * np.eye(len(dosages))


@pytest.mark.parametrize("files", ["one", "several"])
def test_combining_abilities_equal_dense_blup_also_of_untested_hybrids(files):
    crossed = [":".join(pair) for pair in HYBRIDS]
    matrices = {"dent": blended(DENT), "flint": blended(FLINT), "genetic": None}
    matrices["dent:flint"] = pd.DataFrame(
        np.kron(matrices["dent"], matrices["flint"]), crossed, crossed
    )
    dense = Dense(TRAITS, RECORDS.assign(**{"dent:flint": crossed}), None, matrices)
    mean, covariance = dense.posterior(COVARIANCES)
    config = {"traits": TRAITS, "relationships": dict(KINDS), "priors": held(COVARIANCES)}
    if files == "one":
        config["data"] = {"genotypes": pd.concat([FLINT, DENT])}
    else:
        for name, frame in (("dent", DENT), ("flint", FLINT)):
            config["relationships"][name] = {"kind": "genomic", "genotypes": frame}
    table = by_label(pedigibbs.solve(config, records=RECORDS)).loc[mean.index]
    np.testing.assert_allclose(table["mean"], mean, atol=1e-5)
    np.testing.assert_allclose(table["sd"], np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_markers_by_environments_and_epistasis_are_products():
    records = pd.MultiIndex.from_product([DENT.index, list("ab")], names=["line", "site"])
    records = records.to_frame(index=False).assign(y=RNG.normal(size=16))
    records["copy"] = records["line"]
    config = {
        "traits": {"y": {"direct": "line", "random": ["line:site", "line:copy"]}},
        "relationships": {name: {"kind": "product"} for name in ("line:site", "line:copy")},
    }
    config["relationships"]["copy"] = {"kind": "genomic"}
    config["traits"]["y"]["random"].append("copy")
    problem = pedigibbs.build(config, records=records, genotypes=DENT)
    g = blended(DENT).to_numpy()
    for name, wanted in (("line:site", np.kron(g, np.eye(2))), ("line:copy", g * g)):
        related = problem.related[name]
        assert list(related.levels) == sorted(related.levels)
        np.testing.assert_allclose(
            related.relationship.times(np.eye(len(wanted))), wanted, atol=1e-5
        )


@pytest.mark.parametrize(
    ("relationships", "message"),
    [
        ({"dent": {"kind": "genomic"}}, "needs data.genotypes"),
        ({"dent": {"kind": "product"}}, "crossed columns"),
        ({"dent:flint": {"kind": "product"}}, "has relationships"),
    ],
)
def test_terms_that_cannot_be_made_are_refused(relationships, message):
    with pytest.raises(InputError, match=message):
        pedigibbs.check({"traits": TRAITS, "relationships": relationships}, records=RECORDS)


COPIES = pd.DataFrame(
    RNG.binomial(4, RNG.uniform(0.2, 0.8, 40), (12, 40)),
    pd.Index([f"C{number}" for number in range(12)], name="id"),
    [f"m{number}" for number in range(40)],
).mask(RNG.random((12, 40)) < 0.01)
CLONES = pd.DataFrame({"id": COPIES.index, "y": RNG.normal(size=12)})
TETRAPLOID = {"traits": {"y": {"direct": "id"}}, "genomic": {"ploidy": 4, "min_call_rate": 0.5}}


def spelled(first, second, between, missing):
    def call(copies):
        return between.join([first] * (4 - int(copies)) + [second] * int(copies))

    return COPIES.map(call, na_action="ignore").fillna(missing)


def as_vcf():
    head = "##fileformat=VCFv4.2\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT "
    rows = [
        f"1 {at} {name} A G . PASS . GT {' '.join(calls)}"
        for at, (name, calls) in enumerate(spelled("0", "1", "/", "./././.").items(), 1)
    ]
    return "\n".join([head + " ".join(COPIES.index), *rows, ""]).replace(" ", "\t")


FILES = {
    "dosages.csv": COPIES.to_csv(),
    "letters.csv": spelled("A", "G", "", "NNNN").to_csv(),
    "slashes.csv": spelled("A", "G", "/", "").T.rename_axis("marker").to_csv(),
    "calls.vcf": as_vcf(),
}


@pytest.mark.parametrize("name", FILES)
def test_a_tetraploid_has_the_same_relationships_and_marker_effects_in_every_format(name, write):
    frequencies = COPIES.mean() / 4
    z, divisor = (COPIES - 4 * frequencies).fillna(0), 4 * frequencies @ (1 - frequencies)
    g = 0.95 * z @ z.T / divisor + 0.05 * np.eye(len(z))
    covariances = dict.fromkeys(("genetic", "residual"), np.eye(1))
    mean = Dense(TETRAPLOID["traits"], CLONES, None, {"genetic": g}).posterior(covariances)[0]
    config = TETRAPLOID | {"priors": held(covariances)}
    solution = pedigibbs.solve(config, records=CLONES, genotypes=write(name, FILES[name]))
    np.testing.assert_allclose(by_label(solution).loc[mean.index, "mean"], mean, atol=1e-5)
    effects = 0.95 * z.T.to_numpy() @ np.linalg.solve(g, mean[1:]) / divisor
    np.testing.assert_allclose(solution.markers["effect"], effects, atol=1e-5)
    new = pedigibbs.predict(solution, genotypes=COPIES.rename(index="new {}".format))
    np.testing.assert_allclose(new["mean"], z @ effects, atol=1e-4)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("ploidy", [2, 3])
def test_another_ploidy_than_the_file_has_is_refused(name, ploidy, write, caplog):
    with pytest.raises(InputError) as refusal:
        genotypes = write(name, FILES[name])
        pedigibbs.check(
            TETRAPLOID, records=CLONES, genotypes=genotypes, set={"genomic.ploidy": ploidy}
        )
    assert "genomic.ploidy" in str(refusal.value) + caplog.text


def test_diploid_dosages_under_a_higher_ploidy_get_a_warning(caplog):
    pedigibbs.check(TETRAPLOID, records=CLONES, genotypes=COPIES // 2)
    assert "no call has over 2 copies" in caplog.text


@needs_shared
@pytest.mark.thorough
@pytest.mark.parametrize(
    ("terms", "wanted"),
    [
        (2, [17.590, 11.034, 17.787]),
        pytest.param(3, [16.769, 11.225, 1.168, 14.015], marks=pytest.mark.slow),
    ],
)
def test_reml_on_the_maize_hybrids(terms, wanted):
    folder, kinds = SHARED / "data/hybrids", dict(list(KINDS.items())[:terms])
    config = {
        "data": {"records": folder / "records.csv", "genotypes": folder / "lines.csv.gz"},
        "traits": {"GY": {"random": list(kinds)}},
        "relationships": kinds,
        "genomic": EVERY_MARKER,
    }
    estimates = pedigibbs.solve(config, reml=True).summary["mean"]
    np.testing.assert_allclose(estimates[: len(wanted)], wanted, rtol=1e-3)


@needs_shared
@pytest.mark.thorough
def test_reml_on_the_potatoes():
    folder = SHARED / "data/potato"
    config = {
        "data": {"records": folder / "records.csv", "genotypes": folder / "calls.csv.gz"},
        "traits": {"total_yield": {"direct": "Name"}},
        "genomic": EVERY_MARKER | {"ploidy": 4, "min_call_rate": 0},
    }
    estimates = pedigibbs.solve(config, reml=True).summary["mean"]
    np.testing.assert_allclose(estimates[:2], [1.2128, 4.3067], rtol=1e-3)

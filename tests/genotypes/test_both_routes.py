"""The dense matrix and the space of markers give the same in every column of every output."""

import pandas as pd
import pytest
from herds import gene_drop, herd
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pedigibbs

RECORDS, PEDIGREE = herd(missing=0)
DOSAGES = gene_drop(PEDIGREE, 40)
HELD = {"family": "fixed", "value": 1}
CONFIG = {
    "traits": {name: {"fixed": ["sex"], "direct": "animal"} for name in "ab"},
    "priors": {"genetic": HELD, "residual": HELD},
}


@pytest.mark.parametrize("pedigree", [PEDIGREE, None], ids=["single-step", "GBLUP"])
@settings(max_examples=3)
@given(blend=st.floats(0.02, 0.9), seed=st.integers(0, 100))
@example(blend=1, seed=0)
def test_both_routes_agree(pedigree, blend, seed, tmp_path_factory):
    genotyped = DOSAGES.sample(24, random_state=seed)
    outputs = []
    for rank in ("auto", "full"):
        folder = tmp_path_factory.mktemp("run")
        settings = {"genomic.blend": blend, "genomic.rank": rank}
        data = {"records": RECORDS, "pedigree": pedigree, "genotypes": genotyped}
        pedigibbs.solve(CONFIG, folder, set=settings, **data)
        tables = {path.name: pd.read_csv(path) for path in folder.glob("*.csv")}
        later = DOSAGES.drop(genotyped.index)
        outputs.append(tables | {"predictions": pedigibbs.predict(folder, genotypes=later)})
    dense, markers = outputs
    assert dense.keys() == markers.keys() >= {"breeding_values.csv", "markers.csv"}
    assert dense["breeding_values.csv"]["reliability"].notna().all()
    for name, table in dense.items():
        pd.testing.assert_frame_equal(markers[name], table, atol=1e-5, check_dtype=False, obj=name)

"""A key that is set takes effect, or is named."""

import re
import typing

import pytest
from herds import ROOT, gene_drop, herd, sire_records
from pydantic import BaseModel

import pedigibbs
from pedigibbs.config import Config
from pedigibbs.modelling.checks.unused_keys import ALWAYS, use_of

PLAIN = {"traits": {"y": {"fixed": ["sire"]}}}
FORMAT = {"encoding": "cp1250", "separator": ";", "widths": [3, 3], "header": False, "sheet": "a"}
IN_VAIN = {
    "data.pedigree": herd()[1],
    "data.genotypes": gene_drop(herd()[1], 20),
    "data.pedigree_columns": [1, 2, 3],
    "data.pedigree_rule": "sire_maternal_grandsire",
    "data.ignore_inbreeding": True,
    "data.selfing": "generations",
    "data.individual": "y",
    **{f"data.records_format.{key}": value for key, value in FORMAT.items()},
    "data.pedigree_format.decimal": ",",
    "data.genotypes_format.columns": ["id"],
    "traits.y.levels": [0, 1],
    "traits.y.trials": "y",
    "traits.y.exposure": "y",
    "traits.y.slopes": {"direct": ["y"]},
    "traits.y.slopes_only": ["direct"],
    "traits.y.zero": {},
    "members.mates.columns": ["sire"],
    "members.mates.weights": ["y"],
    "members.mates.average": True,
    "genetic_groups.names": ["old"],
    "genetic_groups.by": "year",
    "genetic_groups.breaks": [1],
    "genetic_groups.generation_interval": 5,
    "genetic_groups.by_sex": True,
    "genetic_groups.random": True,
    **{f"genomic.{key}": 0.2 for key in ("min_maf", "min_call_rate", "max_conflicts", "blend")},
    "genomic.duplicate_correlation": 0.5,
    "genomic.tune": False,
    "genomic.missing": [9],
    "genomic.coding": "0/1",
    "genomic.sex_chromosomes": [30],
    "genomic.rank": "full",
    "relationships.plot.file": "k.csv",
    "relationships.plot.inverse": True,
    "relationships.plot.format": {"decimal": ","},
    "relationships.plot.kind": "dominance",
    "relationships.plot.column": "sire",
    "relationships.plot.autoregressive": ["y"],
    "relationships.plot.within": "sire",
    "relationships.plot.shared": True,
    "relationships.plot.correlations": [0.5],
    "priors.genetic.df": 5,
    "priors.random.dam.df": 5,
    "priors.residual.classes": ["a"],
    "priors.residual.truncation": 5,
    "priors.fixed_effects.sd": 0.01,
    "priors.fixed_effects.units": "residual",
    "priors.allow_improper": True,
    "residuals.df": 4,
    "sampler.start.genetic": 1,
    "response.cohort": "y",
    "response.origin": 1,
    "contrasts.a": {"sex[M]": 1},
    "derived.a": "h2(y)",
    "g_matrix.standardize": "sd",
    "g_matrix.gradient": {"y": 1},
    "output.keep": ["direct.y"],
    "output.top": 0.2,
    "output.base": {"year": {"min": 1}},
    "means.a": ["year"],
    "priors.from_run": "nowhere",
    "priors.effects.all": {"sd": 0},
    "genomic.ploidy": 4,
    "relationships.plot.genotypes": "lines.csv",
}
OF_OTHER_COMMANDS = "sampler", "coupling", "validation", "report", "power"
ON_ANY_MODEL = """records missing drop_incomplete subset decimal columns column transform fixed
covariates direct sire maternal social random weights family censoring by dispersion distribution
classes pointwise"""


def keys_of(annotation, key=()):
    """Every key under an annotation, with NAME for the names that users choose."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            if name not in key:
                yield from list(keys_of(field.annotation, (*key, name))) or [(*key, name)]
    elif typing.get_origin(annotation) is dict:
        yield from list(keys_of(typing.get_args(annotation)[1], (*key, "NAME"))) or [(*key, "NAME")]
    else:
        for inner in typing.get_args(annotation):
            yield from keys_of(inner, key)


def test_every_key_has_a_use():
    keys = list(keys_of(Config))
    assert len(keys) > 150 and not [key for key in keys if use_of(key) is None]


def test_every_documented_key_is_tried_or_fits_any_model():
    tried = {word for key in IN_VAIN for word in key.split(".")} | set(ON_ANY_MODEL.split())
    for section in (ROOT / "docs/config.md").read_text().split("\n## ")[1:]:
        if not any(name in section.partition("\n")[0] for name in OF_OTHER_COMMANDS):
            first_cells = "".join(re.findall(r"(?m)^\| (`.*?) \|", section))
            for key in re.findall(r"`([\w.]+)`", first_cells):
                assert key.removesuffix(".NAME").split(".")[-1] in {*tried, "report"}, key


@pytest.mark.parametrize("key", IN_VAIN)
def test_a_key_that_does_not_apply_is_warned_of_or_refused(key, caplog):
    try:
        pedigibbs.check(PLAIN, records=sire_records(), set={key: IN_VAIN[key]})
    except pedigibbs.InputError as error:
        assert key.split(".")[0] in str(error)
    else:
        assert f"{key} has no effect" in caplog.text


def test_keys_that_apply_get_no_warning(caplog):
    records, pedigree = herd()
    keys = [
        key for key in IN_VAIN if key.startswith("genomic") and use_of(key.split(".")) is not ALWAYS
    ]
    settings = {
        key: IN_VAIN[key] for key in keys if key not in ("genomic.coding", "genomic.ploidy")
    }
    config = {"traits": {"a": {"direct": "animal"}}, "output": {"top": 0.2}}
    data = {"records": records, "pedigree": pedigree, "genotypes": gene_drop(pedigree, 50)}
    pedigibbs.check(config, set=settings, **data)
    assert "no effect" not in caplog.text


def test_keys_that_others_overrule_or_that_a_command_does_not_read(notes):
    sampler = {"draws": 10, "max_draws": 50, "kernel": "collapsed", "interweave": False}
    pedigibbs.solve(PLAIN | {"sampler": sampler, "coupling": {"lag": 3}}, records=sire_records())
    assert "sampler.max_draws has no effect" in notes.text
    assert "sampler.interweave has no effect" in notes.text
    assert re.search("`solve` does not use sampler.kernel, .*coupling.lag", notes.text)

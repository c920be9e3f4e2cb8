"""The compilation cache on disk."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from herds import ROOT

from pedigibbs.machine import cache, compiling, memory


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PEDIGIBBS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def traced(factor=2, size=3):
    """Whether a process that has compiled nothing yet has to trace a function."""
    calls = []

    def compile():
        calls.append(True)
        return jax.jit(lambda x: factor * x).lower(np.ones(size, "float32")).compile()

    compiled = cache.cached(compile, (factor, size), jax.devices()[0])
    np.testing.assert_array_equal(compiled(np.ones(size, "float32")), [factor] * size)
    return bool(calls)


def scaled(factor, values):
    return factor * values


def test_a_program_is_kept_for_its_own_options_shapes_and_precision(folder, monkeypatch):
    cases = [(2, np.ones(3)), (3, np.ones(3)), (2, np.ones(4)), (2, np.ones(3, "float32"))]
    for _ in range(2):
        monkeypatch.setattr(compiling, "_cache", {})
        for factor, values in cases:
            result = compiling.compile_soon(scaled, values, options=(factor,)).result()(values)
            np.testing.assert_array_equal(np.asarray(result), factor * values, strict=True)
        monkeypatch.setattr(compiling, "_compile", None)
    assert len(list(folder.iterdir())) == len(cases)


@pytest.mark.parametrize("part", ["_software", "_processor"])
def test_another_version_or_processor_compiles_again(folder, monkeypatch, part):
    assert traced() and not traced()
    monkeypatch.setattr(cache, part, lambda: ["another"])
    assert traced()


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:99] + data[:98:-1]]
)
def test_a_damaged_program_is_replaced(folder, damage):
    traced()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert traced() and not traced()


def test_a_program_under_another_name_or_open_to_others_is_not_run(folder):
    traced(2)
    (double,) = folder.iterdir()
    traced(3)
    (triple,) = set(folder.iterdir()) - {double}
    triple.write_bytes(double.read_bytes())
    double.chmod(0o666)
    assert traced(3) and traced(2)


def test_a_folder_that_cannot_be_written_is_still_read(folder, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError

    traced(2)
    monkeypatch.setattr(cache.tempfile, "mkstemp", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert not traced(2) and traced(3) and traced(3)


def test_many_writers_leave_one_whole_program(folder):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(traced, [2] * 12))
    assert len(list(folder.iterdir())) == 1 and not traced()


def test_the_programs_used_longest_ago_make_room(folder, monkeypatch):
    traced(2), traced(3)
    monkeypatch.setattr(
        cache, "MOST_BYTES", 1.25 * sum(path.stat().st_size for path in folder.iterdir())
    )
    (folder / "notes.txt").write_text("mine")
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    assert not traced(2) and traced(4)
    assert not traced(2) and not traced(4) and traced(3) and (folder / "notes.txt").exists()


def test_off_keeps_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PEDIGIBBS_CACHE", "off")
    assert traced() and traced() and not any(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(
    sys.platform != "linux", reason="only Linux takes the cache folder from XDG_CACHE_HOME"
)
def test_the_command_compiles_nothing_for_another_seed_and_prior_and_gives_the_same_draws(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "PEDIGIBBS_CACHE"}

    def fit(seed, scale):
        prior = f'priors.genetic={{family="half_t",scale={scale}}}'
        settings = [prior, f"sampler.seed={seed}", "sampler.draws=20", "output.report=false"]
        words = [
            sys.executable,
            "-m",
            "pedigibbs",
            "fit",
            ROOT / "configs/demo/herd.toml",
            "--force",
            "--out",
        ]
        words += [tmp_path / "run", *(word for setting in settings for word in ("--set", setting))]
        subprocess.run(words, env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, check=True)
        programs = {path.name: path.stat().st_ino for path in (tmp_path / "pedigibbs").iterdir()}
        return pd.read_csv(tmp_path / "run/summary.csv"), programs

    (cold, stored), (other, _), (warm, at_the_end) = fit(1, 10), fit(2, 20), fit(1, 10)
    assert stored and at_the_end == stored and warm.equals(cold) and not other.equals(cold)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits mapped regions.")
def test_programs_are_freed_before_their_mapped_regions_pass_the_limit(monkeypatch):
    def compiled(size):
        return compiling.compile_soon(jax.numpy.sin, np.ones(size, "float32")).result()

    in_use = compiled(1)
    before = memory.share_of_mappings()
    for size in range(2, 30):
        compiled(size)
    most = memory.share_of_mappings()
    assert most > before

    monkeypatch.setattr(compiling, "_MOST_SHARE_OF_MAPPINGS", (before + most) / 2)
    compiled(30)
    assert memory.share_of_mappings() < (before + most) / 2
    np.testing.assert_allclose(in_use(np.ones(1, "float32")), np.sin(1), rtol=1e-6)

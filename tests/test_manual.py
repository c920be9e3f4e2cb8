"""The manual's examples run, and its references are whole."""

import ast
import doctest
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import jax
import numpy as np
import pytest
from herds import ROOT, assert_close_in_errors
from pydantic import BaseModel
from scipy import stats

import pedigibbs
from pedigibbs import config
from pedigibbs.answering.sweeps.design import read_design
from pedigibbs.modelling.components.covariances import quartiles
from pedigibbs.numerics import rejection
from pedigibbs.reading.config import programme, selecting, sweeps

PAGES = {path.stem: path.read_text() for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.fixture
def demo_files(tmp_path, monkeypatch):
    for name in ("records.csv", "pedigree.csv"):
        shutil.copy(ROOT / "configs/demo" / name, tmp_path)
    monkeypatch.chdir(tmp_path)


def test_the_tutorial(demo_files, write, command):
    write("model.toml", blocks("tutorial", "toml")[0])
    for line in blocks("tutorial", "sh"):
        assert command(*shlex.split(line)[1:])[0] == 0, line
    names = {}
    exec(blocks("tutorial", "python")[0], names)
    heritability = names["run"].summary.set_index("parameter").loc["h2(weight)"]
    assert heritability["hdi_low"] < 0.3 < heritability["hdi_high"]


def test_the_two_cycles_of_selection(demo_files, write, command, capsys):
    for name, text in zip(("model.toml", "plan.toml"), blocks("cycles", "toml"), strict=True):
        write(name, text)
    for line in blocks("cycles", "sh"):
        assert command(*shlex.split(line)[1:])[0] == 0, line
    names = {}
    exec(blocks("cycles", "python")[0], names)
    assert names["plan"]["inbreeding_rate"] <= 0.01 and names["plan"]["gain_low"] > 0


@pytest.fixture
def flock(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs/recipes", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_the_tutorial_on_a_binary_trait(flock, write, command):
    write("model.toml", blocks("binary", "toml")[0])
    status, _, messages = command(*shlex.split(blocks("binary", "sh")[0])[1:])
    assert status == 0 and "'Y' counts as the event" in messages
    names = {}
    exec(blocks("binary", "python")[0], names)
    summary = names["run"].summary.set_index("parameter")
    assert summary.at["h2(survived)", "hdi_low"] < 1 / 3 < summary.at["h2(survived)", "hdi_high"]
    assert summary.at["h2_observed(survived)", "mean"] < summary.at["h2(survived)", "mean"]


DATA_TABLE, *BODIES = blocks("recipes", "toml")
RECIPES = {
    title: body if body.startswith("[data]") else DATA_TABLE + body
    for title, body in zip(re.findall(r"(?m)^## (.*)", PAGES["recipes"]), BODIES, strict=True)
}


def test_every_recipe_reads_and_separates_its_variances(flock, write):
    for title, recipe in RECIPES.items():
        assert not pedigibbs.build(write("model.toml", recipe)).confounding.groups, title
        assert len(pedigibbs.check("model.toml")["implied priors"]), title


@pytest.mark.slow
@pytest.mark.parametrize("title", RECIPES)
def test_every_recipe_converges(flock, write, title):
    assert pedigibbs.fit(write("model.toml", RECIPES[title]), "run").converged


@pytest.mark.slow
def test_the_api_page_and_its_numpyro_model(demo_files):
    names = {}
    try:
        for block in blocks("api", "python"):
            exec(block, names)
        h2, total = (
            grid.ravel()
            for grid in np.meshgrid(np.linspace(0.01, 0.8, 50), np.linspace(400, 700, 30))
        )
        logs = jax.lax.map(
            lambda x: names["likelihood"]({"genetic": x[0] * x[1], "residual": (1 - x[0]) * x[1]}),
            (h2, total),
        )
        logs = (
            np.array(logs)
            + stats.beta(2, 4).logpdf(h2)
            + stats.lognorm(1, scale=np.exp(6)).logpdf(total)
        )
    finally:
        jax.config.update("jax_enable_x64", False)
    assert_close_in_errors(
        np.array(names["heritability"])[None], np.average(h2, weights=np.exp(logs - logs.max()))
    )
    assert_close_in_errors(
        names["draws"][:, 100:], names["run"].draws["h2(weight)"].mean(), limit=4 * 2**0.5
    )


@pytest.mark.parametrize("module", [quartiles, rejection])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted and not result.failed


def test_every_toml_example_is_a_valid_config():
    examples = [block for page in PAGES for block in blocks(page, "toml")]
    assert len(examples) > 3
    for example in examples:
        table = tomllib.loads(example)
        if "index" in table:
            selecting.Selecting.model_validate(table)
            continue
        if "design" in table:
            programme.OnDesign.model_validate(table)
            continue
        (programme.Programme if "population" in table else pedigibbs.Config).model_validate(
            {"traits": {"y": {}}} | table
        )


def test_every_shipped_config_reads():
    for path in ROOT.glob("configs/**/*.toml"):
        table = tomllib.loads(path.read_text())
        if "base" in table:
            assert read_design(path).tasks()
        elif "population" in table:
            assert len(pedigibbs.simulate(path, set={"population.years": 1}).records)
        else:
            assert len(pedigibbs.check(path)["priors"])


def test_every_key_and_public_name_is_in_the_manual():
    def in_code(*pages):
        return set(
            re.findall(
                r"\w+",
                " ".join(
                    code
                    for page in pages
                    for code in re.findall(r"`([^`]+)`", PAGES[page].replace("```", "`"))
                ),
            )
        )

    for module, pages in (
        (config, ("config", "priors")),
        (programme, ("studies",)),
        (sweeps, ("studies",)),
        (selecting, ("selection", "config")),
    ):
        schemas = [
            item
            for item in vars(module).values()
            if isinstance(item, type) and issubclass(item, BaseModel)
        ]
        assert not {key for schema in schemas for key in schema.model_fields} - in_code(*pages)
    members = [
        *pedigibbs.Run.__annotations__,
        *(name for name in vars(pedigibbs.Run) if name[0] != "_"),
    ]
    assert not {*pedigibbs.__all__, *members, *config.__all__, *pedigibbs.plots.__all__} - in_code(
        "api"
    )
    assert all(getattr(pedigibbs, name).__doc__ for name in pedigibbs.__all__)


def test_editors_see_the_names_that_the_package_has():
    stub = ast.parse((ROOT / "src/pedigibbs/__init__.pyi").read_text())
    imports = [
        (node.module, node.names[0].name) for node in stub.body if isinstance(node, ast.ImportFrom)
    ]
    assert sorted(name for _, name in imports) == pedigibbs.__all__
    assert all(
        getattr(pedigibbs, name) is getattr(sys.modules[module], name) for module, name in imports
    )


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for path, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", text)):
            target = (ROOT if page == "README" else ROOT / "docs") / (path or f"{page}.md")
            assert target.exists(), target
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else [""]
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ], anchor


def test_help_loads_no_heavy_library_and_importing_changes_no_setting():
    script = """
import sys
from pedigibbs.cli.main import run
assert run(["--help"]) == 0 and not {"jax", "numpy", "pandas"} & set(sys.modules)
import jax, pedigibbs
before = dict(jax.config.values)
[getattr(pedigibbs, name) for name in pedigibbs.__all__]
assert all(jax.config.values[key] == value for key, value in before.items())
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("configs/priors/*.toml")))
def test_every_prior_example_converges(name, tmp_path):
    assert pedigibbs.fit(ROOT / f"configs/priors/{name}.toml", tmp_path).converged


@pytest.mark.slow
def test_a_wheel_and_a_git_url_both_install_a_command_that_fits(tmp_path):
    def run(*words):
        subprocess.run(list(map(str, words)), cwd=tmp_path, check=True)

    run(sys.executable, "-m", "venv", "venv")
    pip = tmp_path / "venv/bin/pip"
    run(pip, "wheel", "--quiet", "--no-deps", ROOT)
    for number, source in enumerate((next(tmp_path.glob("*.whl")), f"git+{ROOT.as_uri()}")):
        run(pip, "install", "--quiet", source)
        run(
            tmp_path / "venv/bin/pedigibbs", "fit", ROOT / "configs/demo/herd.toml", "--out", number
        )
        assert pedigibbs.load(tmp_path / str(number)).converged
        run(pip, "uninstall", "--quiet", "--yes", "pedigibbs")

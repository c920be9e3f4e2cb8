"""The rules of docs/architecture.md, held against the source."""

import ast
import graphlib
import runpy

from herds import ROOT

import pedigibbs.config  # noqa: F401 (it fills the registries)
from pedigibbs.registry import FAMILIES, RESIDUAL_DISTRIBUTIONS

SOURCE = ROOT / "src/pedigibbs"
TREES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts): ast.parse(path.read_text())
    for path in SOURCE.rglob("*.py")
}
LAYERS = """
errors messages registry reading.config machine numerics reading.inputs reading.matrices
reading.pedigrees reading.genotypes modelling.model sampling.solvers sampling modelling.components
modelling sampling.migrations sampling.runs answering.results answering.checks answering.reports
answering answering.exchange config verbs cli
""".split()  # noqa: SIM905
WRITERS_OF_CONFIGS = ("reading.config", "answering.exchange", "sampling.migrations")


def imports(tree):
    """The package's modules that a tree imports, wherever it does so."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pedigibbs."):
            module = node.module.removeprefix("pedigibbs.")
            for name in node.names:
                candidates = f"{module}.{name.name}", module, f"{module}.__init__"
                packages = [f"{module}.{name.name}.__init__"]
                found.add(next(one for one in (*packages, *candidates) if one in TREES))
    return found


def layer_of(module):
    return max((layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")), key=len)


def outside(*layers):
    """The modules that import anything, and are in none of some layers."""
    modules = (module for module, tree in TREES.items() if imports(tree) and module[0] != "_")
    return {module: TREES[module] for module in modules if layer_of(module) not in layers}


def test_a_layer_imports_only_from_those_below_it():
    for module, tree in outside().items():
        rank = LAYERS.index(layer_of(module))
        assert not [name for name in imports(tree) if LAYERS.index(layer_of(name)) > rank], module


def test_no_imports_make_a_circle():
    graphlib.TopologicalSorter({name: imports(tree) for name, tree in TREES.items()}).prepare()
    by_name = [name for name, tree in TREES.items() if "import_module" in ast.unparse(tree)]
    assert sorted(by_name) == ["__init__", "sampling.runs.driver"]


def test_nothing_above_the_samplers_imports_their_internals():
    for module, tree in outside("sampling", "modelling.components").items():
        of_kernels = {name for name in imports(tree) if layer_of(name) == "sampling"}
        assert of_kernels <= {"sampling.kernel", "sampling.kernels"}, module


def test_only_its_own_module_and_the_config_name_a_family_or_a_distribution():
    names = {*FAMILIES, *RESIDUAL_DISTRIBUTIONS, "dirichlet_process"} - {"normal"}
    homes = "components.families", "components.student_t", "components.dirichlet_process"
    for module, tree in outside("modelling.components", *WRITERS_OF_CONFIGS).items():
        texts = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
        assert not texts & names, module
        assert not [name for name in imports(tree) if any(home in name for home in homes)], module


def test_the_manual_lists_what_the_parts_refuse():
    table = runpy.run_path(str(ROOT / "scripts/refusals.py"))["table"]()
    assert "a Dirichlet process" in table
    assert table in (ROOT / "docs/models.md").read_text()

"""The package's layers and its public surface."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ordcat as oc

# A layer imports only from those before it.
LAYERS = [
    "solvers",
    "tables",
    "constraints",
    "normal",
    "bayes",
    "likelihood",
    "inference",
    "families",
    "models",
]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    banned = [f"ordcat.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]]
    banned += ["pandas", "statsmodels"] * (layer == "solvers")
    banned += ["statsmodels"] * (layer == "families")
    files = list(Path(oc.__file__).with_name(layer).rglob("*.py"))
    assert files
    for file in files:
        source = file.read_text("utf-8")
        for module in re.findall(r"^\s*(?:from|import) ([\w.]+)", source, re.M):
            assert not module.startswith(tuple(banned)), file


def test_no_modules_import_each_other_in_a_circle():
    root = Path(oc.__file__).parent
    files = {
        ".".join(file.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for file in root.rglob("*.py")
    }
    imports = {module: set() for module in files}
    for module, file in files.items():
        # The walk reaches imports in functions and under TYPE_CHECKING too.
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{each.name}" for each in node.names)
                imports[module] |= {n if n in files else node.module for n in inner}
            elif isinstance(node, ast.Import):
                imports[module] |= {each.name for each in node.names}
    assert "ordcat.likelihood.fit" in imports["ordcat.models.results"]
    graphlib.TopologicalSorter(imports).prepare()


def test_importing_loads_no_extra():
    code = "import sys, ordcat; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "ordcat" in loaded
    assert not {"matplotlib", "arviz", "dask"} & set(loaded)


@pytest.mark.parametrize("name", oc.__all__)
def test_public_names_are_in_the_manual_with_an_example(name):
    api = Path(__file__).parents[1] / "docs" / "api.rst"
    assert f"   {name}" in api.read_text().splitlines()
    public = getattr(oc, name)
    assert not callable(public) or ">>>" in public.__doc__


def test_the_citation_has_this_version():
    citation = Path(__file__).parents[1] / "CITATION.cff"
    assert f"version: {oc.__version__}" in citation.read_text().splitlines()

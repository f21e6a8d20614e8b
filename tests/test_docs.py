"""Every example in the manual and the docstrings runs, and the package keeps its layers."""

import ast
import doctest
import importlib
import re
import runpy
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import stochad_jax as sj
from stochad_jax import finance
from tests.support import ROOT

PAGES = {
    path.relative_to(ROOT).as_posix(): path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
EXAMPLES = {
    name: blocks
    for name, path in PAGES.items()
    if (blocks := re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.S))
}
PUBLIC = {name: getattr(module, name) for module in (sj, finance) for name in module.__all__}
LAYERS = [
    *("_arguments", "_warnings", "_lean", "_sobol", "_sample", "_estimators", "_operators"),
    *("_expectation", "_reports", "finance", "study", "plot", "__main__"),
]


@pytest.mark.filterwarnings("error:The audit")
@pytest.mark.parametrize(
    "page", [pytest.param(p, marks=[] if p == "README.md" else pytest.mark.slow) for p in EXAMPLES]
)
def test_a_pages_examples_run_and_print_what_they_say(page, capsys):
    source = "\n".join(EXAMPLES[page])
    with jax.numpy_rank_promotion("allow"):
        exec(compile(source, page, "exec"), {})
    # Each search goes on where the last one ended, so that no example passes on another's output.
    printed = iter(capsys.readouterr().out.splitlines())
    promised = re.findall(r"^ *print\(.*\)  # prints (.*)$", source, re.M)
    assert [line for line in promised if line not in printed] == []


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in PUBLIC[name].__doc__])
@pytest.mark.slow
def test_a_docstrings_example(name):
    names = {"jax": jax, "jnp": jnp, "sj": sj, "finance": finance}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.slow
def test_every_benchmark_can_be_imported():
    names = [path.stem for path in (ROOT / "benchmarks").glob("*.py")]
    assert [importlib.import_module(name).__name__ for name in names] == names


def test_the_api_reference_is_current():
    written = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["reference"]()
    assert PAGES["docs/api.md"].read_text("utf-8") == written, "Run python docs/make_reference.py"


def test_links_lead_to_files():
    for page in PAGES.values():
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_imports_point_down_the_layers():
    package = ROOT / "stochad_jax"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith("jax._"), path
                if node.module.startswith("stochad_jax"):
                    layer = f"{node.module}.{node.names[-1].name}".split(".")[1]
                    assert LAYERS.index(layer) <= own, (path, node.module)


# Within `_expectation`, the parts that each part may import.
KNOWS = {
    "subsets": set(),
    "program": {"subsets"},
    "staircase": set(),
    "methods": {"subsets", "program"},
    "guards": {"program"},
    "noise": {"program"},
    "windows": {"subsets", "program", "staircase", "methods", "guards"},
    "line": {"subsets", "program", "staircase", "methods", "noise"},
    "turn": {"program", "staircase", "methods", "guards", "noise"},
    "rough": {"subsets", "program", "methods"},
    "derivatives": {"subsets", "program", "methods", "noise", "windows", "line", "turn", "rough"},
    "draws": {"program", "noise", "derivatives"},
    "pricers": {"subsets", "program", "noise", "derivatives", "draws", "transform"}
    | {"accounts", "arguments", "survey"},
}


@pytest.mark.parametrize("part", KNOWS)
def test_reading_knows_no_method_and_no_method_knows_another(part):
    folder = ROOT / "stochad_jax" / "_expectation"
    source = "".join(
        path.read_text("utf-8")
        for path in [*folder.glob(f"{part}.py"), *folder.glob(f"{part}/**/*.py")]
    )
    imported = re.findall(r"stochad_jax\._expectation(?:\.| import )(\w+)", source)
    assert set(imported) <= KNOWS[part] | {part}


def test_the_core_imports_nothing_heavy():
    heavy = {"tqdm", "matplotlib", "scipy.stats", "stochad_jax.finance"}
    code = f"import stochad_jax, sys; print({heavy} & set(sys.modules))"
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert result.stdout == "set()\n"

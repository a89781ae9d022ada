"""The examples in the docstrings and the manual run, and the manual covers the public names."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pede

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
MODULES = [found.name for found in pkgutil.walk_packages(pede.__path__, "pede.") if "__main__" not in found.name]


def examples_of(module):
    """Those of compiled functions too, which doctest does not find by itself."""
    members = [member for member in vars(module).values() if getattr(member, "__module__", None) == module.__name__]
    methods = [method for member in members if isinstance(member, type) for method in vars(member).values()]
    texts = [getattr(item, "__func__", item).__doc__ for item in (module, *members, *methods)]
    return [text for text in texts if isinstance(text, str) and ">>>" in text]


def run_examples(text, names):
    test = doctest.DocTestParser().get_doctest(text, names, "example", None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(test)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)


@pytest.mark.parametrize("name", [name for name in MODULES if examples_of(importlib.import_module(name))])
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    for text in examples_of(module):
        run_examples(text, {"np": np, **vars(module)})


@pytest.mark.parametrize("page", [page for page in PAGES if ">>>" in page.read_text()], ids=lambda page: page.name)
def test_examples_of_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page.read_text().replace("```", ""), {})


def test_public_names_are_documented_and_kernels_have_examples():
    assert [name for name in pede.__all__ if f"`pede.{name}`" not in (ROOT / "docs/api.md").read_text()] == []
    assert [name for name in pede.kernels.__all__ if f"`{name}" not in (ROOT / "docs/kernels.md").read_text()] == []
    functions = [getattr(pede.kernels, name) for name in pede.kernels.__all__ if name.islower()]
    assert [function for function in functions if ">>>" not in function.__doc__] == []


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in [ROOT / "README.md", *PAGES]:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    assert [page.name for page in PAGES if f"(docs/{page.name})" not in (ROOT / "README.md").read_text()] == []


def test_cython_code_can_cimport_the_kernels(tmp_path):
    blocks = re.findall(r"```cython\n(.*?)```", (ROOT / "docs/kernels.md").read_text(), re.DOTALL)
    product = """
from pede.fit.avprod cimport Panels

def times(Panels matrix):
    cdef double[2] x = [1, 2]
    cdef double[2] y
    matrix.avprod(x, y, 1)
    return matrix.size, y[0], y[1]
"""
    (tmp_path / "mine.pyx").write_text(blocks[0] + product)
    build = "from Cython.Build.Cythonize import main; main()"  # the command `cythonize`
    subprocess.run([sys.executable, "-c", build, "-i", "mine.pyx"], cwd=tmp_path, check=True, capture_output=True)
    use = "import mine, pede; "
    use += "print(*mine.solve_twice(), *mine.times(pede.kernels.SymmetricMatrix([[2, 1], [1, 3]]).panels))"
    printed = subprocess.check_output([sys.executable, "-c", use], cwd=tmp_path)
    assert [float(word) for word in printed.split()] == pytest.approx([1, 2, 1, 2, 2, 4, 7])

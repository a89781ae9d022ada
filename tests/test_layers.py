"""A part of the package imports only from the parts before it."""

import re
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "pede"
# The folders, with the modules of the top level in their places between them
ORDER = """
    mpdef findings mpdalc wording resources mptext mphistab mpmon readc mpnum dbandmatrix mpqldec linesrch
    minres minresqlp records/ mille mptest1 mptest2 mpmod events
    algebra/ mpbits
    steering/ solvers/ store/ fit/ analysis/ output/ report/ result api
    command/ cli rigidbody kernels/ fumili/ __init__ __main__
""".split()  # noqa: SIM905
RANKS = {name.rstrip("/"): rank for rank, name in enumerate(ORDER)}
SOURCES = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*") if path.suffix in (".py", ".pyi", ".pyx", ".pxd")]


def imported_parts(path):
    text = (PACKAGE / path).read_text()
    assert not re.search(r"^\s*(from|c?import) pede\b", text, re.MULTILINE), f"{path} must use relative imports"
    for dots, module, names in re.findall(r"^\s*from (\.+)([\w.]*) c?import \(?([\w\s,]*?)\)?$", text, re.MULTILINE):
        if len(dots) == len(path.parts):
            yield from [module.split(".")[0]] if module else re.findall(r"(?:^|,)\s*(\w+)", names)


def test_imports_follow_the_order_of_the_layers():
    imports = [(path, part) for path in SOURCES for part in imported_parts(path)]
    assert len(imports) > 300
    assert [(path, part) for path, part in imports if RANKS[part] > RANKS[path.parts[0].split(".")[0]]] == []


def test_the_public_libraries_are_used_by_nothing_else():
    users = {path.as_posix() for path in SOURCES if {"kernels", "fumili"} & set(imported_parts(path))}
    assert users == {"__init__.py"}

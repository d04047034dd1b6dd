"""Rules for the code's shape that import-linter's contracts in pyproject.toml cannot state."""

import ast
from pathlib import Path

import hpcopt

PACKAGE = Path(hpcopt.__file__).parent


def modules():
    """Yield each source file's path within the package, and its syntax tree."""
    for path in sorted(PACKAGE.rglob("*.py")):
        yield path.relative_to(PACKAGE), ast.parse(path.read_text(encoding="utf-8"))


def imported_packages(tree):
    """Yield the top-level package of every absolute import, lazy ones included."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.partition(".")[0]


def test_only_kernel_files_import_numba():
    importers = [
        path for path, tree in modules() if {"numba", "llvmlite"} & set(imported_packages(tree))
    ]
    assert importers
    strays = [
        str(path)
        for path in importers
        if not path.name.endswith("kernels.py") and path.parts[0] != "kernels"
    ]
    assert strays == []


def test_modules_and_public_classes_open_with_a_sentence():
    unexplained = [
        f"{path}: {getattr(node, 'name', 'the module')}"
        for path, tree in modules()
        for node in [tree, *tree.body]
        if node is tree or (isinstance(node, ast.ClassDef) and not node.name.startswith("_"))
        if not (ast.get_docstring(node) or "").partition("\n\n")[0].endswith(".")
    ]
    assert unexplained == []

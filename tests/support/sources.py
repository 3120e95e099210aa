"""The texts in the product's source."""

import ast
from functools import cache

from tests.support.commands import ROOT

PACKAGES = ("flows", "storage", "tasks", "vpp_models")


@cache
def list_source_strings():
    """Each string in the source, or fixed part of an f-string, with its file and line."""
    return [
        (f"{path.relative_to(ROOT)}:{node.lineno}", node.value)
        for package in PACKAGES
        for path in sorted((ROOT / package).rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]

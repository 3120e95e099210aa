"""Field docstrings of a class, parsed from its module's source.

pydantic's own option searches every imported module for each class, which doubles the time
to read a plant file.
"""

import ast
import inspect
import sys
from functools import lru_cache
from itertools import pairwise


def read_field_docs(owner: type) -> dict[str, str]:
    """Map each field that `owner` declares to its docstring; empty if there is no source."""
    return _parse_module_docs(owner.__module__).get(owner.__name__, {})


@lru_cache(maxsize=1)  # a module's classes are defined one after another
def _parse_module_docs(module: str) -> dict[str, dict[str, str]]:
    try:
        tree = ast.parse(inspect.getsource(sys.modules[module]))
    except KeyError, OSError, TypeError, SyntaxError:
        return {}
    return {
        node.name: _parse_class_docs(node) for node in tree.body if isinstance(node, ast.ClassDef)
    }


def _parse_class_docs(node: ast.ClassDef) -> dict[str, str]:
    docs = {}
    for statements in pairwise(node.body):
        match statements:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(ast.Constant(str(text))):
                docs[name] = inspect.cleandoc(text)
    return docs

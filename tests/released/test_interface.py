"""Every name, argument, flag, plant-file key and notice code that the docs have shown still exists.

`interface.json` lists arguments in order: `*name` is keyword-only, `name=` has a default, and
`...` stands for any others. Add entries when the docs show new names, and never remove one.
"""

import annotationlib
import inspect
import json
import pkgutil
import re
from pathlib import Path

import pytest

from tests.support.commands import vpp
from vpp_models.notices import Code

DOCUMENTED = json.loads(Path(__file__).with_name("interface.json").read_text())


def find_incompatibility(function, documented_arguments):
    """Return why a documented call fails or binds to another parameter, or None."""
    signature = inspect.signature(getattr(function, "fn", function))
    named = [argument for argument in documented_arguments if argument != "..."]
    names = [argument.strip("*=") for argument in named]
    positional = [argument.strip("=") for argument in named if not argument.startswith("*")]
    required = [argument.strip("*") for argument in named if not argument.endswith("=")]
    try:
        bound = signature.bind_partial(*positional)
        signature.bind_partial(**dict.fromkeys(names))
        if "..." not in documented_arguments:
            signature.bind(**dict.fromkeys(required))
    except TypeError as error:
        return str(error)
    for parameter, argument in bound.arguments.items():
        if isinstance(argument, str) and argument != parameter:
            return f"{argument} binds to {parameter}"
    return None


def is_field(path):
    """Return whether `path` names an annotated field, which need not be a class attribute."""
    owner_path, _, member = path.rpartition(".")
    return ":" in owner_path and any(
        member in annotationlib.get_annotations(base, format=annotationlib.Format.STRING)
        for base in pkgutil.resolve_name(owner_path).__mro__
    )


def list_schema_keys(node, definitions, prefix=""):
    """Yield the dotted path of each key under `node` of a JSON Schema."""
    if "$ref" in node:
        yield from list_schema_keys(
            definitions[node["$ref"].rpartition("/")[2]], definitions, prefix
        )
    for key, child in node.get("properties", {}).items():
        yield prefix + key
        yield from list_schema_keys(child, definitions, f"{prefix}{key}.")
    variants = [child for keyword in ("anyOf", "oneOf", "allOf") for child in node.get(keyword, ())]
    for child in [*variants, node.get("items")]:
        if isinstance(child, dict):
            yield from list_schema_keys(child, definitions, prefix)


@pytest.mark.parametrize(
    ("function", "is_incompatible"),
    [
        (lambda first, second=0, added=0, *, third=0: 0, False),
        (lambda second, first=0, *, third=0: 0, True),
        (lambda first, second, *, third=0: 0, True),
        (lambda first, second=0: 0, True),
        (lambda first, *, second=0, third=0: 0, True),
        (lambda first, second=0, *, added, third=0: 0, True),
    ],
)
def test_signature_check_detects_each_kind_of_break(function, is_incompatible):
    assert bool(find_incompatibility(function, ["first", "second=", "*third="])) == is_incompatible


def test_python_names_accept_documented_arguments():
    errors = {}
    for path, arguments in DOCUMENTED["python"].items():
        if arguments is None and is_field(path):
            continue
        target = pkgutil.resolve_name(path)
        if arguments is not None and (reason := find_incompatibility(target, arguments)):
            errors[path] = reason
    assert errors == {}


@pytest.mark.parametrize("command", DOCUMENTED["commands"])
def test_command_has_documented_flags(command):
    flags = re.findall(r"(?<![\w-])--[a-z][a-z-]*[a-z]", vpp(command, "--help").out)
    assert set(DOCUMENTED["commands"][command]) <= set(flags)


def test_plant_file_has_documented_keys():
    schema = vpp("schema").json
    assert set(DOCUMENTED["plant_keys"]) <= set(list_schema_keys(schema, schema["$defs"]))


def test_documented_notice_codes_exist():
    assert set(DOCUMENTED["notice_codes"]) <= {code.key for code in Code}

"""The plant file's JSON Schema, generated from its models, for completion and validation."""

import json
from typing import Any

from pydantic import Field, create_model
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from storage.config.limits import MAX_ASSETS, MAX_ENTRIES, get_limit
from storage.config.reader import PlantFile
from vpp_models.assets.base import get_asset_kinds

SCHEMA_FILE = "plant.schema.json"
# The draft that TOML editors support best.
_DIALECT = "http://json-schema.org/draft-07/schema#"
_TIMESTAMP_PATTERN = r"^\d{4}-\d{2}-\d{2}([Tt ].+)?$"
_LOCAL_TIME_PATTERN = r"^([01]?\d|2[0-3]):[0-5]\d(:00)?$"
_SECOND_STAGE = {
    "type": "boolean",
    "default": False,
    "description": "Whether the unit is committed in each scenario, as a `[[flexible]]` is.",
}


class _TomlSchemaGenerator(GenerateJsonSchema):
    """A schema generator for the TOML representation of the models, where it differs from JSON."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        """Omit null, which TOML lacks: the key is left out instead."""
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        """Omit a table's default, since each of its keys has its own."""
        json_schema = super().default_schema(schema)
        if isinstance(json_schema.get("default"), dict | None):
            json_schema.pop("default", None)
        return json_schema

    def datetime_schema(self, schema: core_schema.DatetimeSchema) -> JsonSchemaValue:
        """Use a pattern, since the format `date-time` rejects dates and local times."""
        return {"type": "string", "pattern": _TIMESTAMP_PATTERN}

    def time_schema(self, schema: core_schema.TimeSchema) -> JsonSchemaValue:
        """Use a pattern, since the format `time` requires seconds and an offset."""
        return {"type": "string", "pattern": _LOCAL_TIME_PATTERN}

    def function_before_schema(
        self, schema: core_schema.BeforeValidatorFunctionSchema
    ) -> JsonSchemaValue:
        """Accept a single value for each list of values that has a before-validator."""
        json_schema = super().function_before_schema(schema)
        if json_schema.get("type") == "array" and "$ref" not in json_schema["items"]:
            return {"anyOf": [dict(json_schema["items"]), json_schema]}
        return json_schema


def _add_limits(key: str, json_schema: JsonSchemaValue) -> None:
    """Narrow the schema of `key` to the reader's plausibility limits."""
    for choice in json_schema.get("anyOf", ()):
        _add_limits(key, choice)
    if "items" in json_schema:
        _add_limits(key, json_schema["items"])
        if key in MAX_ENTRIES:
            json_schema["maxItems"] = MAX_ENTRIES[key]
    if json_schema.get("type") in ("number", "integer") and (limit := get_limit(key)):
        json_schema["minimum"] = max(
            json_schema.get("minimum", limit.lower_bound), limit.lower_bound
        )
        json_schema["maximum"] = min(
            json_schema.get("maximum", limit.upper_bound), limit.upper_bound
        )
    # A type with an exclusive bound also inherits a looser inclusive one, which is misleading.
    for bound, exclusive in (("minimum", "exclusiveMinimum"), ("maximum", "exclusiveMaximum")):
        if exclusive in json_schema:
            json_schema.pop(bound, None)


def build_plant_schema() -> dict[str, Any]:
    """Build the schema, with a section for each kind of asset that is loaded."""
    added: dict[str, Any] = {
        section: (tuple[kind, ...], Field((), description=kind.__doc__))  # type: ignore[valid-type]
        for section, kind in get_asset_kinds().items()
        if section not in PlantFile.model_fields
    }
    model = create_model("PlantFileWithKinds", __base__=PlantFile, **added) if added else PlantFile
    generated = model.model_json_schema(schema_generator=_TomlSchemaGenerator)
    tables = generated["$defs"]
    keys = generated["properties"]
    for table in (generated, *tables.values()):
        for key, json_schema in table["properties"].items():
            _add_limits(key, json_schema)
    for section in get_asset_kinds():
        keys[section]["maxItems"] = MAX_ASSETS
    # The reader supplies these two itself.
    tables["Thermal"]["properties"]["second_stage"] = _SECOND_STAGE
    del keys["name"]["default"]
    return {
        "$schema": _DIALECT,
        "title": "vpp-planner plant file",
        "description": PlantFile.__doc__,
        "type": "object",
        "additionalProperties": False,
        "properties": keys,
        "$defs": tables,
    }


def format_plant_schema() -> str:
    """Format the schema as `vpp schema` prints it."""
    return json.dumps(build_plant_schema(), indent=2) + "\n"

"""Every key of the plant file has a description."""

from typing import get_args

from pydantic import BaseModel

from storage.config.reader import PlantFile


def find_models(annotation):
    """Yield the pydantic models in `annotation`, at any depth."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
        inner = [field.annotation for field in annotation.model_fields.values()]
    else:
        inner = get_args(annotation)
    for argument in inner:
        yield from find_models(argument)


def test_every_field_has_a_description():
    descriptions = {
        f"{model.__name__}.{key}": field.description
        for model in find_models(PlantFile)
        for key, field in model.model_fields.items()
    }
    assert descriptions["Segment.mw"] == "The output that it covers."
    assert [name for name, description in descriptions.items() if not description] == []

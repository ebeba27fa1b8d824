"""What all custom resources share: the API group, the base of their models, and conditions."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema
from pydantic.alias_generators import to_camel

Time = Annotated[str, WithJsonSchema({"type": "string", "format": "date-time"})]
Name = Annotated[str, Field(pattern=r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$", max_length=253)]
Count = Annotated[int, Field(ge=0, le=2**31 - 1)]
Positive = Annotated[int, Field(ge=1, le=2**31 - 1)]


def rule(condition: str, message: str) -> ConfigDict:
    """A model's setting by which the API server refuses what does not meet the condition, which is in CEL."""
    return ConfigDict(json_schema_extra={"x-kubernetes-validations": [{"rule": condition, "message": message}]})


class ApiModel(BaseModel):
    # Its fields are in camel case on the wire. A docstring here would describe every part in `kubectl explain`.
    model_config = ConfigDict(alias_generator=to_camel, populate_by_name=True, use_attribute_docstrings=True)

    def wire(self) -> dict[str, Any]:
        return self.model_dump(by_alias=True, exclude_none=True)


class Condition(ApiModel):
    type: str
    """What the condition is about."""
    status: Literal["True", "False", "Unknown"]
    """Whether it holds."""
    reason: str
    """Why, as one word for programs."""
    message: str | None = None
    """Why, for a person."""
    last_transition_time: Time
    """When the status last changed."""
    observed_generation: int
    """The generation of the spec that it describes."""


Conditions = Annotated[
    list[Condition], Field(json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]})
]

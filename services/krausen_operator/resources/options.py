"""The schema of a resource's options, made from an options record (see `krausen.base.options`)."""

from collections.abc import Collection
from typing import Annotated, Any

from pydantic import Field, create_model

from krausen.base.messages import listed
from krausen.base.options import Form, Option, options_of
from krausen_operator.resources.common import ApiModel, Count, Positive

# Not a mapping: kubectl reads YAML 1.1, which would turn the keys n, y, on and off into booleans.
Pairs = list[Annotated[str, Field(pattern="^[^=]+=.*$")]]

_TYPES: dict[Form, Any] = {
    Form.TEXT: str,
    Form.NUMBER: float,
    Form.SWITCH: bool,
    Form.FLAG: bool,
    Form.TEXTS: list[str],
    Form.NAMES: list[str],
    Form.NAME_GROUPS: list[list[str]],
}


def options_model(record: type, without: Collection[str] = ()) -> type[ApiModel]:
    """A model with a field for each option. All default to None, so a new one changes no stored digest of a spec."""
    fields: dict[str, Any] = {
        name: (_type(option) | None, Field(None, description=_description(option)))
        for name, option in options_of(record).items()
        if option.form is not Form.SPECIAL and name not in without
    }
    return create_model(record.__name__, __base__=ApiModel, **fields)


def option_values(record: type, spec: ApiModel | None, place: str) -> dict[str, Any]:
    """The options that a spec sets, as Python takes them. `place` is where they stand, such as spec.options."""
    given = spec.model_dump(exclude_none=True) if spec else {}
    return {name: options_of(record)[name].from_texts(f"{place}.{name}", value) for name, value in given.items()}


def _type(option: Option) -> Any:
    if option.form is Form.WHOLE_NUMBER:
        return Positive if option.least > 0 else Count
    return Pairs if "=" in option.metavar else _TYPES[option.form]


def _description(option: Option) -> str:
    sentences = [option.help]
    if option.choices:
        sentences.append(f"One of {listed(option.choices)}.")
    if "=" in option.metavar:
        sentences.append(f"Each is written {option.metavar}.")
    if option.default is not None:
        sentences.append(f"The default is {str(option.default).lower()}.")
    if option.details:
        sentences.append(option.details)
    return " ".join(sentences)

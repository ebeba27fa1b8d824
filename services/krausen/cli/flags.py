"""Command-line flags, made from an options record (see `base.options`)."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from krausen.base.errors import InputError
from krausen.base.options import Form, Option, options_of
from krausen.data.options import Reading

Command = Callable[..., int]

# Any other form is a flag that may be repeated.
_SINGLE_TYPES: dict[Form, type] = {
    Form.WHOLE_NUMBER: int,
    Form.NUMBER: float,
    Form.TEXT: str,
    Form.SWITCH: bool,
    Form.FLAG: bool,
}


def with_options(record: type, argument: str = "options") -> Callable[[Command], Command]:
    """Give a command a flag for each option of the record, in place of its parameter `argument`.

    The command gets them together in that parameter, as an instance of the record.
    """
    options = {name: option for name, option in options_of(record).items() if option.form is not Form.SPECIAL}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapped(**arguments: Any) -> int:
            given = {name: arguments.pop(name) for name in options}
            values = {name: _value(name, options[name], text) for name, text in given.items() if text is not None}
            return command(**arguments, **{argument: record(**values)})

        parameters = []
        for parameter in inspect.signature(command).parameters.values():
            if parameter.name == argument:
                parameters += [_parameter(name, option) for name, option in options.items()]
            else:
                parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))
        wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapped

    return decorate


with_reading = with_options(Reading, "reading")


def flag_of(record: type, name: str) -> Any:
    """The flag of one option, for a command that shares only that one."""
    return _flag(name, options_of(record)[name])


def _parameter(name: str, option: Option) -> inspect.Parameter:
    kind = _SINGLE_TYPES.get(option.form, list[str])
    if option.form is Form.SWITCH:
        default: object = False
    else:
        default = option.default if option.form in _SINGLE_TYPES else None
    annotation = Annotated[kind | None, _flag(name, option)]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _flag(name: str, option: Option) -> Any:
    spelling = _spelling(name, option)
    if option.form is Form.SWITCH:
        return typer.Option(spelling, help=f"Do not {option.help[0].lower()}{option.help[1:]}")
    if option.form is Form.FLAG:
        return typer.Option(spelling, help=option.help)
    return typer.Option(
        spelling,
        metavar=option.metavar or "|".join(option.choices) or "N",
        help=option.help if option.form in _SINGLE_TYPES else f"{option.help} May be repeated.",
        callback=_checked_seed if name == "seed" else None,
    )


def _spelling(name: str, option: Option) -> str:
    prefix = "--no-" if option.form is Form.SWITCH else "--"
    return option.flag or prefix + name.replace("_", "-")


def _value(name: str, option: Option, given: Any) -> Any:
    if option.form is Form.SWITCH:
        return not given
    if option.form is Form.NAME_GROUPS:
        return [[name.strip() for name in group.split(",") if name.strip()] for group in given]
    return option.from_texts(_spelling(name, option), given)


def _checked_seed(seed: int) -> int:
    """Several commands hand the seed to NumPy, which has no message for a person."""
    if seed < 0:
        raise InputError(f"seed cannot be {seed}. Give a whole number, 0 or more.")
    return seed

"""The public interface and the contents of objects as plain data, so that two releases can be compared."""

import argparse
import dataclasses
import inspect
import math
import typing
from unittest import mock

import numpy as np
from scipy import sparse

import sparselsq as sq
from sparselsq.cli import main


def interface():
    """Every public name, by its dotted path, and every command."""
    names = {}
    for name in sq.__all__:
        value = getattr(sq, name)
        if inspect.ismodule(value):
            names |= {f"{name}.{inner}": _described(getattr(value, inner)) for inner in value.__all__}
        else:
            names[name] = _described(value)
    return {"names": names, "commands": _commands()}


def contents(value):
    """Everything that an object shows in public, in the types of JSON."""
    if sparse.issparse(value):
        return contents(value.toarray())
    if isinstance(value, np.ndarray | np.generic):
        return contents(value.tolist())
    if isinstance(value, list | tuple):
        return [contents(item) for item in value]
    if isinstance(value, dict):
        return {str(key): contents(item) for key, item in value.items()}
    if isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value)):
        return repr(value)
    if value is None or isinstance(value, str | int | float):
        return value
    shown = {name: getattr(value, name) for name in _attributes(value)}
    return contents(shown | ({"args": value.args} if isinstance(value, Exception) else {}))


def _attributes(value):
    names = {*vars(value), *(name for name, _ in inspect.getmembers(type(value), lambda x: isinstance(x, property)))}
    return sorted(name for name in names if not name.startswith("_"))


def _described(value):
    if not inspect.isclass(value):
        return {"parameters": _parameters(value)}
    ours = [base for base in value.__mro__ if base.__module__.startswith("sparselsq")]
    members = {name for base in ours for name in vars(base) if not name.startswith("_")}
    members |= {field.name for field in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
    members = sorted(name for name in members if not name.startswith("_"))
    methods = {name: getattr(value, name) for name in members if inspect.isfunction(getattr(value, name, None))}
    described = {"members": members, "methods": {name: _parameters(method) for name, method in methods.items()}}
    if issubclass(value, Exception):
        described["bases"] = [base.__name__ for base in value.__mro__]
        described["members"] = _attributes(value("message"))
    # Users build these. The results and `Factor` come only from our functions.
    if value.__name__ in ("Block", "Constraints", "Network", "Example"):
        described["parameters"] = _parameters(value)
    return described


def _parameters(function):
    return [
        {
            "name": parameter.name,
            "positional": parameter.kind is parameter.POSITIONAL_OR_KEYWORD,
            "default": None if parameter.default is parameter.empty else repr(parameter.default),
            "choices": _choices(parameter.annotation),
        }
        for parameter in inspect.signature(function).parameters.values()
    ]


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for inner in typing.get_args(annotation) for choice in _choices(inner)]


def _commands():
    parsers = []

    def keep(parser, *_):
        parsers.append(parser)
        raise SystemExit

    with mock.patch.object(argparse.ArgumentParser, "parse_args", keep):
        main([])
    (commands,) = (action.choices for action in parsers[0]._actions if isinstance(action.choices, dict))
    return {name: _flags(parser) for name, parser in {"": parsers[0], **commands}.items()}


def _flags(parser):
    flags, positions = {}, iter(range(100))
    for action in parser._actions:
        for name in action.option_strings or [f"argument {next(positions)}"]:
            described = {"values": action.nargs, "default": action.default, "required": action.required}
            flags[name] = described | {"choices": list(action.choices or ())}
    return flags

"""The public interface as plain data, so that a release can be recorded and later code held to it.

At a release, run `python -m tests.interface > tests/data/released_interface.json`.
"""

import dataclasses
import enum
import inspect
import json

import typer

import jaxcr as cr
from jaxcr.cli.main import app


def _default(parameter):
    if parameter.default is parameter.empty:
        return None
    return "a function" if inspect.isfunction(parameter.default) else repr(parameter.default)


def _parameters(function):
    return [
        {"name": each.name, "kind": each.kind.name, "default": _default(each)}
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def _members(kind):
    fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    inherited = {name for base in (Exception, tuple, int, enum.Enum) for name in dir(base)}
    return sorted({name for name in [*fields, *dir(kind)] if not name.startswith("_")} - inherited)


def _describe(value):
    record = {}
    if inspect.isclass(value):
        record["members"] = _members(value)
    if inspect.isfunction(value) or (dataclasses.is_dataclass(value) and inspect.isclass(value)):
        record["parameters"] = _parameters(value)
    return record


def names():
    return {
        f"{module.__name__}.{name}": _describe(getattr(module, name))
        for module in (cr, cr.schemes, cr.plot, cr.datasets)
        for name in module.__all__
    }


def flags():
    return {
        f"{name} {flag}": {"default": repr(each.default), "repeats": each.multiple, "required": each.required}
        for name, command in typer.main.get_command(app).commands.items()
        for each in command.params
        for flag in [*each.opts, *each.secondary_opts]
    }


if __name__ == "__main__":
    lines = [
        f' "{part}": {{\n' + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        for part, table in (("names", names()), ("flags", flags()))
    ]
    print("{\n" + "\n },\n".join(lines) + "\n }\n}")

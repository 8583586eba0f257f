"""The interface as plain data. `python -m tests.released` prints it, to pin a release."""

import dataclasses
import inspect
import json
import re

import typer

import jaxjd as jd
from jaxjd import cli, plot


def _arguments(function):
    """Name, kind and default of each. A default that is an object is known only by its class."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _shown(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _shown(default):
    return re.sub(r"(?<=\w)\(.*\)$| at 0x\w+", "", repr(default))


def interface():
    """The arguments of each public callable, each class's attributes, and each command's flags."""
    public = {name: getattr(jd, name) for name in jd.__all__} | {
        f"plot.{name}": value for name, value in vars(plot).items() if name in plot.__all__
    }
    classes = {name: value for name, value in public.items() if inspect.isclass(value)}
    calls = {
        name: _arguments(value)
        for name, value in public.items()
        if callable(value) and value is not jd.AccuracyWarning
    }
    attributes = {}
    for name, cls in classes.items():
        fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
        attributes[name] = sorted({*fields, *(n for n in dir(cls) if n[0] != "_")})
    commands = typer.main.get_command(cli.app).commands
    flags = {
        name: {
            flag: repr(p.default) for p in command.params for flag in (*p.opts, *p.secondary_opts)
        }
        for name, command in commands.items()
    }
    return {"names": sorted(public), "calls": calls, "attributes": attributes, "flags": flags}


if __name__ == "__main__":
    found = interface()
    lines = (f"{json.dumps(part)}: {json.dumps(value)}" for part, value in found.items())
    print("{\n" + ",\n".join(lines).replace("]], ", "]],\n").replace('"], "', '"],\n"') + "\n}")

"""The interface as plain data. `python -m tests.released` prints it, to pin a release."""

import contextlib
import dataclasses
import inspect
import io
import json
import re

import typer

import jaxjd as jd
from jaxjd import cli, plot
from tests.support import ROOT

_BLACK = "--model bs --set sigma=0.2 --spot 35"
COMMANDS = {
    "price": f"{_BLACK} --strike 35 --maturity 1",
    "greeks": f"{_BLACK} --strike 35 --maturity 1 --extended",
    "calibrate": "--example --model bs",
    "estimate": "examples/history.csv --model bs",
    "scenarios": f"{_BLACK} --book examples/book.csv --history examples/history.csv",
    "risk": "examples/account.csv --rate 0.04 --spot ABC=58.3 --history examples/account_prices.csv",
}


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


def json_keys(command):
    """The path to every key that the command prints with `--json`."""

    def paths(item):
        if isinstance(item, list):
            return set().union(*map(paths, item))
        fields = item.items() if isinstance(item, dict) else ()
        return {key + rest for key, x in fields for rest in ("", *(f".{p}" for p in paths(x)))}

    printed = io.StringIO()
    with (
        contextlib.chdir(ROOT),
        contextlib.redirect_stdout(printed),
        contextlib.suppress(SystemExit),
    ):
        cli.main([command, *COMMANDS[command].split(), "--json"])
    return sorted(paths(json.loads(printed.getvalue())))


if __name__ == "__main__":
    found = interface() | {"json": {command: json_keys(command) for command in COMMANDS}}
    lines = (f"{json.dumps(part)}: {json.dumps(value)}" for part, value in found.items())
    print("{\n" + ",\n".join(lines).replace("]], ", "]],\n").replace('"], "', '"],\n"') + "\n}")

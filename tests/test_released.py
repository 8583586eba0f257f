"""Nothing released may break. `data/released.json` is the interface of commit e9d9df6."""

import json

import pytest

from tests.released import interface
from tests.support import ROOT

RELEASED = json.loads((ROOT / "tests" / "data" / "released.json").read_text())
NOW = interface()


def test_every_name_is_still_there():
    assert set(RELEASED["names"]) <= set(NOW["names"])


def test_arguments_keep_their_places_and_defaults_and_new_ones_are_optional():
    for name, old in RELEASED["calls"].items():
        new = NOW["calls"][name]
        positional = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert new[: len(positional)] == positional, name
        assert all(argument in new for argument in old), name
        assert all(argument in old or argument[2] is not None for argument in new), name


def test_classes_keep_their_attributes():
    for name, old in RELEASED["attributes"].items():
        assert set(old) <= set(NOW["attributes"][name]), name


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags_keep_their_defaults(command):
    assert RELEASED["flags"][command].items() <= NOW["flags"][command].items()

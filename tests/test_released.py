"""Nothing released may break. `data/released_*.json` is the interface of each released commit."""

import json

import pytest

from tests.released import interface
from tests.support import ROOT

NOW = interface()


@pytest.fixture(params=["e9d9df6", "ce01853"])
def released(request):
    return json.loads((ROOT / "tests" / "data" / f"released_{request.param}.json").read_text())


def test_every_name_is_still_there(released):
    assert set(released["names"]) <= set(NOW["names"])


def test_arguments_keep_their_places_and_defaults_and_new_ones_are_optional(released):
    for name, old in released["calls"].items():
        new = NOW["calls"][name]
        positional = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert new[: len(positional)] == positional, name
        assert all(argument in new for argument in old), name
        assert all(argument in old or argument[2] is not None for argument in new), name


def test_classes_keep_their_attributes(released):
    for name, old in released["attributes"].items():
        assert set(old) <= set(NOW["attributes"][name]), name


def test_flags_keep_their_defaults(released):
    for command, old in released["flags"].items():
        assert old.items() <= NOW["flags"][command].items(), command

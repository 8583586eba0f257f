"""Nothing released may break. `data/released_*.json` is the interface of each released commit."""

import json

import pytest

import jaxjd as jd
from jaxjd.contracts.retired import RETIRED
from tests.released import COMMANDS, interface, json_keys
from tests.support import ROOT

NOW = interface()


@pytest.fixture(params=["e9d9df6", "ce01853", "c782f1e"])
def released(request):
    return json.loads((ROOT / "tests" / "data" / f"released_{request.param}.json").read_text())


def test_every_name_is_still_there(released):
    assert set(released["names"]) <= set(NOW["names"])


def test_arguments_keep_their_places_and_defaults_and_new_ones_are_optional(released):
    for name, old in released["calls"].items():
        new = NOW["calls"][name]
        positional = [
            argument for argument in old if argument[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")
        ]
        assert new[: len(positional)] == positional, name
        assert all(argument in new for argument in old), name
        assert all(argument in old or argument[2] is not None for argument in new), name


def test_classes_keep_their_attributes(released):
    for name, old in released["attributes"].items():
        assert set(old) - RETIRED.keys() <= set(NOW["attributes"][name]), name


def test_retired_members_still_answer():
    call, lookback, asian = jd.European(100, 1), jd.Lookback(1), jd.Asian(100, 1, 4, past=[90])
    assert not RETIRED.keys() & set(dir(jd.Contract))
    assert call.extremum(100.0) is call.arithmetic(100.0) is call.on_squares() is None
    assert lookback.extremum(104.0).level == 104 and lookback.arithmetic(104.0) is None
    assert (asian.arithmetic(100.0).fixed, asian.arithmetic(100.0).fixings) == (90, 5)
    assert jd.VarianceSwap(0.25, 2).on_squares()(1.0) == 0.25
    assert jd.Underlying().is_share and not call.is_share
    assert lookback.starts_from_spot and not lookback.replace(extreme=105).starts_from_spot
    with pytest.raises(AttributeError, match="'European' object has no attribute 'barrier'"):
        _ = call.barrier


def test_flags_keep_their_defaults(released):
    for command, old in released["flags"].items():
        assert old.items() <= NOW["flags"][command].items(), command


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_commands_keep_their_json_keys(command):
    released = json.loads((ROOT / "tests" / "data" / "released_c782f1e.json").read_text())
    assert set(released["json"][command]) <= set(json_keys(command))

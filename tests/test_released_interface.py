"""A program written against a release keeps working: names, arguments, defaults and flags can only be added to."""

import json

import pytest

from tests import interface
from tests.helpers import ROOT

RELEASED = json.loads((ROOT / "tests" / "data" / "released_interface.json").read_text())


def by_position(parameters):
    return [each for each in parameters if each["kind"].startswith("POSITIONAL")]


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_released_name_takes_what_it_took_and_has_what_it_had(name):
    was, now = RELEASED["names"][name], interface.names()[name]
    assert set(was.get("members", ())) <= set(now.get("members", ()))
    old, new = was.get("parameters", []), now.get("parameters", [])
    assert by_position(new)[: len(by_position(old))] == by_position(old)
    assert [each for each in old if each not in new] == []
    added = [each for each in new if each not in old and not each["kind"].startswith("VAR")]
    assert [each["name"] for each in added if each["default"] is None] == []


def test_every_released_flag_keeps_its_default_and_no_new_one_is_required():
    now = interface.flags()
    assert {flag: now.get(flag) for flag in RELEASED["flags"]} == RELEASED["flags"]
    commands = {flag.split()[0] for flag in RELEASED["flags"]}
    added = [flag for flag in now if flag not in RELEASED["flags"] and flag.split()[0] in commands]
    assert [flag for flag in added if now[flag]["required"]] == []

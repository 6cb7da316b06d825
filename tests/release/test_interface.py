"""Whatever a release offered is still there. Additions pass."""

import copy
import json
from pathlib import Path

import pytest
import surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))


def broken_parameters(where, old, new):
    by_name = {parameter["name"]: parameter for parameter in new}
    positions = [parameter["name"] for parameter in new if parameter["positional"]]
    for place, parameter in enumerate(old):
        name, now = parameter["name"], by_name.pop(parameter["name"], None)
        if now is None:
            yield f"{where} has lost {name}"
        elif parameter["positional"] and positions[place : place + 1] != [name]:
            yield f"{where} has moved {name}"
        elif parameter["default"] not in (None, now["default"]):
            yield f"{where} has another default for {name}"
        elif set(parameter["choices"]) - set(now["choices"]):
            yield f"{where} has lost a choice of {name}"
    yield from (f"{where} now needs {name}" for name, parameter in by_name.items() if parameter["default"] is None)


def broken_names(old, new):
    for name, before in old.items():
        if (now := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        if "parameters" in before:
            yield from broken_parameters(name, before["parameters"], now["parameters"])
        for key in ("members", "bases"):
            yield from (f"{name} has lost {lost}" for lost in set(before.get(key, ())) - set(now.get(key, ())))
        for method, parameters in before.get("methods", {}).items():
            yield from broken_parameters(f"{name}.{method}", parameters, now["methods"].get(method, []))


def broken_commands(old, new):
    for command, flags in old.items():
        now = new.get(command, {})
        for flag, before in flags.items():
            if flag not in now or any(before[key] != now[flag][key] for key in ("values", "default")):
                yield f"{command} {flag} is gone or changed"
            elif now[flag]["choices"] and set(before["choices"]) - set(now[flag]["choices"]):
                yield f"{command} {flag} has lost a choice"
        needed = [flag for flag in now if now[flag]["required"] and not flags.get(flag, {}).get("required")]
        yield from (f"{command} now needs {flag}" for flag in needed)


def breaks(old, new):
    return [*broken_names(old["names"], new["names"]), *broken_commands(old["commands"], new["commands"])]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_the_released_interface_is_kept(release):
    assert breaks(json.loads((release / "interface.json").read_text()), surface.interface()) == []


def test_the_first_release_is_recorded():
    assert RELEASES[0].name == "0.1.0"


def test_additions_pass_and_removals_fail():
    old = surface.interface()
    new = copy.deepcopy(old)
    new["names"]["solve"]["parameters"].append({"name": "more", "positional": False, "default": "0", "choices": []})
    new["names"]["Solution"]["members"].append("more")
    new["names"]["more"] = {"parameters": []}
    new["commands"]["solve"]["--more"] = {"values": None, "default": None, "required": False, "choices": []}
    assert breaks(old, new) == []
    assert sorted(breaks(new, old)) == [
        "Solution has lost more",
        "more is gone",
        "solve --more is gone or changed",
        "solve has lost more",
    ]
    new["names"]["solve"]["parameters"].reverse()
    assert "solve has moved A" in breaks(old, new)

"""All that a release offered still works. released/record.py wrote the records."""

import json
from pathlib import Path

import pytest
from released import record

RECORDS = sorted((Path(__file__).parent / "released").glob("*.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def then(request):
    return json.loads(request.param.read_text())


def test_names_and_arguments(then):
    now = record.names()
    assert then["names"].keys() <= now.keys()
    for name, old in then["names"].items():
        if old is None:
            continue
        required = {argument[0] for argument in old if argument[2] is None}  # it may gain a default
        new = [[*a[:2], None] if a[0] in required else a for a in now[name]]
        in_order = [argument for argument in old if argument[1].startswith("POSITIONAL")]
        assert new[: len(in_order)] == in_order, name
        assert all(argument in new for argument in old), name
        assert all(a in old or a[2] is not None or a[1].startswith("VAR") for a in new), name
    assert set(then["constants"]) <= set(record.constants())


def test_flags(then):
    now = record.flags()
    for flag, choices in then["flags"].items():
        assert not now[flag] or (choices and set(choices) <= set(now[flag])), flag


def test_json_keys_and_csv_columns(then):
    for command, old in then["outputs"].items():
        new = record.outputs(command)
        assert set(old["json"]) <= set(new["json"]), command
        assert new["csv"][: len(old["csv"])] == old["csv"], command

"""All that a release offered still works. released/record.py wrote the records."""

import json
import re
import shlex

import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import ROOT
from released import record

import hola

RECORDS = sorted((ROOT / "tests" / "released").glob("*.json"))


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


def programs():
    """Those that today's documentation still has are left to test_docs.py."""
    seen = set(record.examples(ROOT).values())
    for path in sorted(RECORDS[0].parent.glob("*.examples"), reverse=True):
        for name, program in re.findall(r"#### (.*)\n((?:(?!####).*\n)*)", path.read_text("utf-8")):
            if program not in seen:
                seen.add(program)
                yield pytest.param(program, id=f"{path.stem} {name}", marks=pytest.mark.long)


@pytest.mark.parametrize("program", list(programs()))
def test_documented_examples_still_run(program, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if program.startswith("hola ") and "\n" not in program.strip():
        assert command(*shlex.split(program)[1:])[0] == 0
    else:
        exec(program, {"hola": hola, "np": np})  # any error or warning fails the test
        plt.close("all")


def test_each_release_has_its_examples():
    assert [path.stem for path in RECORDS if not path.with_suffix(".examples").exists()] == []


def test_every_listed_method_is_in_a_default_result():
    result = hola.meta.analyse("example:anaesthesia")
    assert [result.methods[name] for name in hola.meta.METHODS] == list(result.methods.values())

import csv
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from common import PINNED, SAME, hypertension, printed

import hola


def parsed(run):
    status, output, errors = run
    assert status == 0, errors
    return json.loads(output, parse_constant=pytest.fail)


def test_meta_from_standard_input_prints_strict_json():
    content = hola.datasets.path("anaesthesia").read_bytes()
    done = subprocess.run(
        [sys.executable, "-m", "hola", "meta", "-", "--json"], input=content, capture_output=True
    )
    result = parsed((done.returncode, done.stdout, done.stderr))
    assert (result["format"], result["k"], result["term"], done.stderr) == (1, 5, "Intercept", b"")
    assert list(result["methods"]) == list(hola.meta.METHODS)
    assert result["methods"]["rstar"]["lower"] == printed("-3.486215")
    assert result["methods"]["permutation"]["lower"] is None


def test_meta_as_text(command):
    _, output, _ = command(
        "meta", "example:bcg", "--formula", "y ~ latitude", "--methods", "dl,rstar"
    )
    assert all(
        part in output
        for part in ("> Skovgaard's r*", "0.0693", "disagree", "Columns: events_treated", "Colditz")
    )


def test_crr_reads_counts_and_the_six_column_table(command, tmp_path):
    y, gamma = hypertension().values()
    header = "eta.obs,xi.obs,var.eta,cov.etaxi,cov.etaxi,var.xi"
    np.savetxt(
        tmp_path / "six.csv",
        np.c_[y, gamma.reshape(-1, 4)],
        delimiter=",",
        header=header,
        comments="",
    )
    for file in ("example:hypertension", tmp_path / "six.csv"):
        result = parsed(command("crr", file, "--null", 1, "--json"))
        assert list(result["methods"]) == [
            "wls",
            "wald",
            "r",
            "rstar",
            "rstar_observed",
            "restricted",
        ]
        assert result["methods"]["rstar"]["statistic"] == printed("-1.98190")
        assert any("boundary" in note for note in result["notes"])


def test_groups_and_labels_in_csv_output(command, tmp_path):
    table = hola.datasets.load("meat").replace({"type": {"processed": "=1+1"}})
    table.to_csv(tmp_path / "in.csv", index=False)
    result = parsed(
        command(
            "meta", tmp_path / "in.csv", "--by", "type", "--json", "--output", tmp_path / "out.csv"
        )
    )
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert rows[-1]["group"] == "'=1+1"
    assert float(rows[-1]["pvalue"]) == result["groups"]["=1+1"]["methods"]["rstar"]["pvalue"]


@pytest.mark.parametrize(
    ("arguments", "name", "mark"),
    [
        (["meta", "example:diuretics"], "a.png", b"\x89PNG"),
        (["meta", "example:bcg", "--formula", "~ latitude"], "a.svg", b"<?xml"),
        (["crr", "example:hypertension"], "a.pdf", b"%PDF"),
    ],
)
def test_plots(command, tmp_path, arguments, name, mark):
    assert command(*arguments, "--methods", "r", "--plot", tmp_path / name)[0] == 0
    assert (tmp_path / name).read_bytes().startswith(mark)


def test_fit_a_built_in_model(command, tmp_path):
    pd.DataFrame(PINNED["endometrial"]["data"]).to_csv(tmp_path / "e.csv", index=False)
    flags = "--formula", "HG ~ NV + PI + EH", "--estimator", "mean", "--json"
    found = parsed(command("fit", "logistic_regression", tmp_path / "e.csv", *flags))["parameters"]
    assert [row["estimate"] for row in found.values()] == pytest.approx(
        PINNED["endometrial"]["logit"]["mean"]["beta"], **SAME
    )
    flags = "--term", "beta1", "--null", 1, "--method", "rstar", "--json"
    found = parsed(command("fit", "control_rate", "example:hypertension", *flags))
    assert found["parameters"]["beta1"]["statistic"] == printed("-1.98190")


def test_fit_a_users_file(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import hola\nmodel = hola.Model({'mu': hola.real(), 'tau2': hola.nonnegative()},\n"
        "    distribution=lambda p, d: hola.Normal(p['mu'], var=d['v'] + p['tau2']))\n"
    )
    found = parsed(
        command("fit", tmp_path / "mine.py", "example:anaesthesia", "--entry", "v=sigma2", "--json")
    )
    assert found["parameters"]["mu"]["statistic"] == printed("-1.410305")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("meta nowhere.csv", "Cannot read nowhere.csv"),
        ("meta example:cocoa", "Unknown example"),
        ("meta example:bcg --methods magic", "Unknown method"),
        ("meta example:bcg --term year", "Unknown term"),
        ("meta example:bcg --formula y~(", "fails"),
        ("meta example:bcg --level 95", "between 0 and 1"),
        ("meta example:bcg --null nan", "finite"),
        ("meta example:bcg --plot a.bmp", ".png"),
        ("meta example:bcg --output no/folder.csv", "folder"),
        ("meta example:anaesthesia --se nothing", "Unknown column"),
        ("crr example:anaesthesia", "person-time"),
        ("fit magic example:bcg", "Unknown model"),
        ("fit nowhere.py example:bcg", "nowhere.py"),
        ("fit weibull_regression example:bcg", "entry 'y'"),
    ],
)
def test_bad_input_exits_2_with_a_message(command, arguments, message):
    status, output, errors = command(*arguments.split())
    assert (status, output) == (2, "")
    assert message in errors


def test_the_input_is_never_overwritten(command, tmp_path):
    path = tmp_path / "in.csv"
    path.write_text("y,v\n1,1\n2,1\n")
    assert command("meta", path, "--output", path)[0] == 2
    assert path.read_text() == "y,v\n1,1\n2,1\n"


def test_ctrl_c_during_the_imports():
    code = """
import signal, sys
class Interrupting:
    def find_spec(self, name, *_):
        if name == "jaxlib":
            signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupting())
import hola.__main__
"""
    arguments = [sys.executable, "-c", code, "meta", "example:diuretics"]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "hola: interrupted\n")

"""Data and comparisons that several test files use."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import hola
from hola.models import control_rate, meta_analysis, meta_regression

META, REGRESSION, CONTROL = meta_analysis.model, meta_regression.model, control_rate.model
ROOT = Path(__file__).parents[1]
PINNED = json.loads((ROOT / "tests" / "peers" / "pinned.json").read_text())

# Fits stop within 1e-9 standard errors, and r* divides by r; so two routes to one number agree
# to about this, and anything worse is a fault.
SAME = {"rel": 1e-7, "abs": 1e-8}


def python(code, *arguments, timeout=300, cwd=None, **environment):
    """What `code` prints in a new process. A hang fails, and does not stall the run."""
    environment = os.environ | {"PYTHONPATH": os.path.dirname(__file__)} | environment
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(
        command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=timeout
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def without_the_quick_pass():
    return mock.patch("hola._core.solve.Solver.plain", False)


def carefully(work):
    """`work()`, with every interval scanned and every constrained fit searched for."""
    with (
        without_the_quick_pass(),
        mock.patch("hola._intervals.direct.applies", lambda *_: np.zeros(1, bool)),
        mock.patch("hola._core.constrain._FEW_VALUES", np.inf),
    ):
        return work()


def printed(text):
    """Equal to `text` to its last digit."""
    return pytest.approx(float(text), abs=0.5001 * 10.0 ** -len(text.partition(".")[2]), rel=0)


def studies(name, covariate=None):
    """An example as the data of `META`, or with a function of its table, of `REGRESSION`."""
    found = hola.meta.studies(f"example:{name}")
    data = {"y": found.y, "v": found.v}
    if covariate is not None:
        data["X"] = np.c_[np.ones(len(found.y)), covariate(hola.datasets.load(name))]
    return data


def bcg():
    return studies("bcg", lambda table: table.latitude)


def hypertension(form="rate"):
    counts = hola.datasets.load("hypertension").to_numpy()[:, 1:]
    return dict(
        zip(("y", "gamma"), hola.meta.log_risks(counts[:, ::2], counts[:, 1::2], form), strict=True)
    )


def random_studies(seed, count, k=8, tau2=0.05):
    rng = np.random.default_rng(seed)
    v = np.clip(0.25 * rng.chisquare(1, (count, k)), 0.009, 0.6)
    return {"y": 0.3 + rng.normal(size=v.shape) * np.sqrt(v + tau2), "v": v}


def member(batch, k):
    return {name: values[k] for name, values in batch.items()}


def simulated(model):
    """The same model with its family hidden, so that K comes from simulation."""
    return hola.Model(
        model.params,
        loglik=lambda p, d: model.distribution(p, d).log_prob(d["y"]),
        simulate=lambda key, p, d: {"y": model.distribution(p, d).sample(key, d["y"].shape)},
        start=model.start,
    )


LINEAR = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[1]), "var": hola.positive()},
    distribution=lambda p, d: hola.Normal(d["X"] @ p["beta"], var=p["var"]),
)


def linear_data(n=12, p=3, seed=0):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(n), rng.normal(size=(n, p - 1))]
    return {"y": X @ np.linspace(1, 0.3, p) + rng.normal(size=n), "X": X}


def counting(monkeypatch, module, name):
    """The list of the calls that are made from now on."""
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls

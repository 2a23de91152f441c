"""Whole processes, in starts of JAX."""

import shutil
import tempfile
from pathlib import Path

import hola
from benchmarks.rows import Peers, Rows, times
from benchmarks.timing import Timer, in_turns, process, timed

PROPORTIONS = Path(__file__).parents[1] / "examples" / "data" / "pritz1997.csv"
START = timed(lambda: process("-c", "import jax.numpy as j; j.ones(2)"))
OWN_T_REGRESSION = """
import hola, jax, numpy as np
from jax.scipy import stats
table = np.loadtxt("examples/data/stackloss.csv", delimiter=",", skiprows=1)
model = hola.Model(
    {"beta": hola.real(4), "scale": hola.positive()},
    loglik=lambda p, d: stats.t.logpdf(d["y"], 4, d["X"] @ p["beta"], p["scale"]),
    simulate=lambda key, p, d: {"y": d["X"] @ p["beta"] + p["scale"] * jax.random.t(key, 4, (21,))},
)
fit = model.fit({"y": table[:, 3], "X": np.c_[table[:, :3], np.ones(21)]})
fit.test("beta[1]"), fit.confint("beta[1]")
"""


def first_answers(_: Peers) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        other, cache = Path(folder, "eleven.csv"), Path(folder, "cache")
        hola.datasets.load("bcg")[:11].to_csv(other, index=False)

        def run(*arguments: object, cold: bool = False) -> Timer:
            def timer() -> float:
                if cold:
                    shutil.rmtree(cache, ignore_errors=True)
                return timed(lambda: process(*map(str, arguments), HOLA_CACHE_DIR=str(cache)))()

            return timer

        meta = "-m", "hola", "meta"
        cases = {
            "`hola meta example:diuretics`, empty cache": run(
                *meta, "example:diuretics", cold=True
            ),
            "the same, second run": run(*meta, "example:diuretics"),
            "then another file, of 11 studies": run(*meta, other),
            "own t regression, empty cache: fit, r* and interval": run(
                "-c", OWN_T_REGRESSION, cold=True
            ),
            "`hola fit proportions`, empty cache": run(
                "-m", "hola", "fit", "proportions", PROPORTIONS, cold=True
            ),
            "`hola --version`": run("-m", "hola", "--version"),
            "`hola meta --help`": run(*meta, "--help"),
        }
        *seconds, start = in_turns(*cases.values(), START, rounds=3)
    for what, ours in zip(cases, seconds, strict=True):
        yield times(what, ours, "starting JAX", start)

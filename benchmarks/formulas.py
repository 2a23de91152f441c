"""A formula's first answers, and its memory."""

import tempfile

from benchmarks.first_answers import START
from benchmarks.rows import Peers, Rows, times
from benchmarks.timing import in_turns, peak_megabytes, process, timed

QUINE = """
import hola, pandas as pd
table = pd.read_csv("examples/data/quine.csv")
{change}
fit = hola.regress("Days ~ Eth + Sex + Age + Lrn", table, "negative_binomial")
print(fit.summary(), fit.anova(), fit.means("Age"))
"""
OTHER = 'table = pd.concat([table, table[:5]]).replace("F3", "G")'
LARGE = """
import hola, numpy as np, pandas as pd
rng = np.random.default_rng(0)
table = pd.DataFrame(rng.normal(size=(100_000, 20))).add_prefix("x")
y = rng.poisson(np.exp(table.x0 / 5))
fit = hola.regress("y ~ " + " + ".join(table), table.assign(y=y), "poisson")
print(fit.summary())
"""


def formulas(r: Peers) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        quine = lambda change, **cache: timed(
            lambda: process("-c", QUINE.format(change=change), **cache)
        )
        kept = {"HOLA_CACHE_DIR": folder}
        quine("", **kept)()
        timers = quine("", HOLA_CACHE="off"), quine("", **kept), quine(OTHER, **kept), START
        cold, warm, other, start = in_turns(*timers, rounds=3, warm_up=False)
    what = "quine by formula: fit, summary, anova and means, empty cache"
    yield times(what, cold, "starting JAX", start)
    yield times("the same, second run", warm, "starting JAX", start)
    yield times("with five more rows and a level renamed", other, "starting JAX", start)
    what = "peak memory, a Poisson formula on 100,000 rows and 20 columns, with its summary"
    yield what, f"{peak_megabytes(LARGE):.0f} MB", "", ""

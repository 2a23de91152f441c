"""The size and power of a screen of negative binomial genes, beside DESeq2 and edgeR."""

import sys
import warnings

import numpy as np
import pandas as pd

import hola
from benchmarks.screens import FORMULA, by_r, simulated
from studies.report import markdown, publish

CHANGED, FOLD = 10, 2.0  # one gene in so many differs, by this factor
DESIGNS = {  # genes, subjects in a group, and samples of each
    "4 against 4": (20_000, 4, 1),
    "10 against 10": (20_000, 10, 1),
    "4 against 4, three samples each": (1_000, 4, 3),
}


def rates(genes: int, each: int, repeats: int) -> pd.DataFrame:
    """In percent. A gene with no p-value counts as one that is not rejected."""
    changed = np.arange(genes) % CHANGED == 0
    samples, counts = simulated(genes, each, 2, np.log(FOLD) * changed, repeats)
    model = FORMULA + " + (1 | subject)" * (repeats > 1), samples, counts, "negative_binomial"
    pvalues = by_r(samples, counts)[1:].reset_index(drop=True)
    for name, method in {"r": "r", "r*": "rstar"}.items():
        draws = 200 if repeats > 1 else None  # the default would take hours
        found = hola.screen(*model, term="group", method=method, intervals=False, draws=draws)
        pvalues[name] = found.pvalue
    return 100 * pd.DataFrame(
        {
            "size at 5%": (pvalues[~changed] <= 0.05).mean(),
            "size at 0.1%": (pvalues[~changed] <= 0.001).mean(),
            "power at 5%": (pvalues[changed] <= 0.05).mean(),
            "power at 0.1%": (pvalues[changed] <= 0.001).mean(),
        }
    )


def main() -> None:
    warnings.simplefilter("ignore", hola.HolaWarning)
    found = {}
    for name, design in DESIGNS.items():
        found[name] = rates(*design)
        print(name, found[name], sep="\n", file=sys.stderr)
    table = pd.concat(found, names=["subjects", "test"]).map("{:.2f}".format)
    publish("simulations.md", "screens", markdown(table))


if __name__ == "__main__":
    main()

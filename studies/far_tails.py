"""Size and power at the level 10⁻⁴, where screens of genes or voxels work."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri

import hola
from hola.models.meta_analysis import model
from studies.calibration import DESIGNS
from studies.report import markdown, publish

LEVEL = 1e-4
TEN = np.geomspace(0.02, 0.5, 10)
CASES = {
    ("10", 1.0): TEN,
    ("10", 0.1): TEN,
    ("5, moderately unequal", 1.0): np.array(DESIGNS["B"]),
    ("1 large, 4 small", 1.0): np.array(DESIGNS["C"]),
}
NAMES = {"dl": "DL", "hk": "Hartung–Knapp", "rstar": "r*"}
EFFECT = 2 * -ndtri(LEVEL / 2)  # standard errors: twice what a z test with a known τ² needs


def rejected(v: np.ndarray, tau2: float, errors: float, replicates: int) -> pd.Series:
    truth = {"beta": errors * np.sum(1 / (v + tau2)) ** -0.5, "tau2": tau2}
    found = hola.study(model, truth, {"v": v}, "beta", 0.0, list(NAMES), [], replicates=replicates)
    return pd.Series({NAMES[key]: np.mean(p <= LEVEL) for key, p in found.pvalues.items()})


def main() -> None:
    warnings.simplefilter("ignore", hola.HolaWarning)  # a million replicates have a few flags
    rows = {}
    for (name, tau2), v in CASES.items():
        size, power = rejected(v, tau2, 0, 10**6) / LEVEL, 100 * rejected(v, tau2, EFFECT, 20_000)
        sizes = size.map(lambda x: f"{x:.0f}" if x >= 10 else f"{x:.2f}").add_prefix("size, ")
        rows[name, tau2] = pd.concat([sizes, power.add_prefix("power, ")])
    table = pd.DataFrame(rows).T.rename_axis(["studies", "τ²"])
    publish("simulations.md", "far-tails", markdown(table))


if __name__ == "__main__":
    main()

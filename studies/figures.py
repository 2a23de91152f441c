"""The manual's pictures that are not a study's: one for each lesson, and one of what r* does."""

import re

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import hola
from studies.report import DOCS, panels

NAMES = {"wald": "Wald", "r": "r", "rstar": "r*"}


def lesson(name: str) -> None:
    """The last plot that the lesson's own examples draw."""
    text = (DOCS / f"{name}.md").read_text("utf-8")
    exec("\n".join(re.findall(r"^(?:>>>|\.\.\.) (.*)", text, re.MULTILINE)), {})
    plt.savefig(DOCS / "figures" / f"{name}.png", dpi=110)


def three_statistics() -> None:
    """Of a regression's variance, where the hypothesis is true."""
    rng, params = np.random.default_rng(0), {"beta": hola.real(3), "var": hola.positive()}
    line = lambda p, d: hola.Normal(d["X"] @ p["beta"], var=p["var"])
    data = {"X": np.c_[np.ones(10), rng.normal(size=(10, 2))], "y": rng.normal(size=(50_000, 10))}
    with hola.toolkit.collect_warnings():
        fits = hola.Model(params, distribution=line).fit_many(data)
        tests = [fits.test("var", 1.0, method) for method in NAMES]
    (figure, axes), grid = panels(1, 3), np.linspace(-6, 4, 81)
    for ax, name, test in zip(axes, NAMES.values(), tests, strict=True):
        shares = np.histogram(test.statistic, grid)[0] / len(data["y"]) / (grid[1] - grid[0])
        ax.stairs(shares, grid, fill=True, color="#0072B2", alpha=0.55)
        ax.plot(grid, stats.norm.pdf(grid), color="black", linewidth=1.2)
        ax.vlines([-1.96, 1.96], 0, 0.42, "black", ":")
        ax.set(title=f"{name} rejects {np.mean(test.pvalue <= 0.05):.1%}", yticks=[])
        ax.spines[["top", "right", "left"]].set_visible(False)
    figure.savefig(DOCS / "figures" / "why-rstar.png", dpi=110)


def main() -> None:
    forest = hola.meta.analyse("example:diuretics", methods="dl,rstar").forest_plot()
    forest.figure.figure.savefig(DOCS / "figures" / "lesson-spreadsheet.png", dpi=110)
    lesson("lesson-formula")
    lesson("lesson-model")
    three_statistics()


if __name__ == "__main__":
    main()

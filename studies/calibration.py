"""Size and power over the range of τ², in ten designs. It decides what `hola meta` recommends."""

import warnings

import numpy as np
import pandas as pd

import hola
from hola._base.figures import COLOURS, GREY
from hola._base.figures import axes as axes_of
from hola.models.meta_analysis import model
from studies.report import markdown, panels, publish

DESIGNS = {
    "A": [0.084, 0.09, 0.131],
    "B": [0.034, 0.05, 0.081, 0.2, 0.432],
    "C": [0.005, 0.1, 0.15, 0.2, 0.3],
    "D": [0.01, 0.012, 0.3, 0.3, 0.4, 0.5, 0.6],
    "E": [0.1596, 0.1177, 0.178, 0.2989, 0.1143, 0.0147, 0.1207, 0.6864, 0.0679],
    "F": [0.1, 0.1, 0.1, 0.1],
    "G": [0.002, 0.2, 0.25, 0.3],
    "H": [0.02, 0.025, 0.03, 0.04, 0.05, 2.0],
    "I": [0.003, 0.05, 0.08, 0.1, 0.12, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.8],
    "J": np.geomspace(0.01, 1, 20).tolist(),
}
NAMES = {
    "hk": "Hartung–Knapp",
    "rstar_unguarded": "unguarded r*",
    "rstar": "r*",
    "near_optimal": "nearly optimal",
}
REPLICATES = 20_000
LEVELS = (0.01, 0.05, 0.1)


def pvalues(
    v: np.ndarray, tau2: np.ndarray, errors: float, methods: list[str]
) -> dict[str, np.ndarray]:
    truths = [{"beta": errors * np.sum(1 / (v + t)) ** -0.5, "tau2": t} for t in tau2]
    found = hola.study(model, truths, {"v": v}, "beta", 0.0, methods, [], replicates=REPLICATES)
    return {name: np.asarray(p) for name, p in found.pvalues.items()}


def steps(v: np.ndarray, tau2: np.ndarray) -> dict[str, float]:
    """The percentage of profiles, of 201 values each, in which r* still turns back or jumps."""
    spread = np.repeat(np.sqrt(v + tau2[:, None]), 20, axis=0)
    fit = model.fit_many({"y": np.random.default_rng(0).normal(scale=spread), "v": v})
    along = fit.profile(
        "beta", np.sum(spread**-2, axis=1)[:, None] ** -0.5 * np.linspace(-5, 5, 201)
    )
    z = np.asarray(along.rstar)
    back = (z - np.minimum.accumulate(z, axis=1))[:, 1:]
    wrong = np.maximum(back, -np.diff(z) - 3 * np.abs(np.diff(along.r))) > 0.02
    telling = wrong & (np.abs(z[:, 1:]) > 1.5)
    return {
        "anywhere": 100 * wrong.any(axis=1).mean(),
        "where r* is past ±1.5": 100 * telling.any(axis=1).mean(),
    }


def grid(v: np.ndarray, count: int) -> np.ndarray:
    return v.min() * np.expm1(np.linspace(0, np.log(100 * v.max() / v.min()), count))


def remaining_steps() -> None:
    rows = {name: steps(np.array(v), grid(np.array(v), 16)) for name, v in DESIGNS.items()}
    publish("simulations.md", "steps", markdown(pd.DataFrame(rows)))


def main() -> None:
    warnings.simplefilter("ignore", hola.HolaWarning)
    remaining_steps()
    cells, details, (figure, axes) = {}, {}, panels(1, 2, share=False)
    for name, variances in DESIGNS.items():
        v = np.array(variances)
        fine = grid(v, 31)
        null, away = pvalues(v, fine[::2], 0, [*NAMES, "r"]), pvalues(v, fine[::2], 3, [*NAMES])
        more = pvalues(v, np.r_[fine[1::2], 100 * fine[-1]], 0, ["near_optimal"])["near_optimal"]
        percent = lambda happened: 100 * happened.mean(axis=1)
        size, power = ({m: percent(p[m] <= 0.05) for m in NAMES} for p in (null, away))
        cells[name, len(v)] = {
            NAMES[m]: f"{size[m].max():.1f}; {power[m][0]:.0f}; {power[m].mean():.1f}"
            for m in NAMES
        }
        small_r, everywhere = null["r"] > 0.1336, np.vstack([null["near_optimal"], more])
        details[name] = {
            **{
                NAMES[m]: percent((null[m] <= 0.05) & small_r).max()
                for m in ("rstar_unguarded", "rstar")
            },
            **{f"size at {a:.0%}": percent(everywhere <= a).max() for a in LEVELS},
        }
        for method, colour, style in (
            zip(NAMES, COLOURS, "-:--", strict=False) if name == "C" else ()
        ):
            for ax, curve in zip(axes, (size, power), strict=True):
                ax.plot(fine[::2], curve[method], style, color=colour, label=NAMES[method])
    for ax, what in zip(axes, ("Size", "Power"), strict=True):
        axes_of(ax).set(xlabel="τ²", title=f"{what}, %")
        ax.set_xscale("symlog", linthresh=0.01)
        ax.axhline(5, color=GREY, linewidth=0.6)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    table = pd.DataFrame.from_dict(cells, "index").rename_axis(["design", "studies"])
    publish("choosing-a-method.md", "calibration", markdown(table), figure=figure)
    publish(
        "simulations.md",
        "guard",
        markdown(pd.DataFrame.from_dict(details, "index").rename_axis("design"), 2),
    )


if __name__ == "__main__":
    main()

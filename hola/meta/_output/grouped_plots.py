"""Pictures of networks, diagnostic studies and groups."""

import collections
import itertools
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hola import Array, Fit, HolaError
from hola._base.display import number, percent
from hola._base.figures import COLOURS, GREY, axes, fonts_for, literal, typeset
from hola.meta._methods.answers import Row
from hola.meta._reading.measures import back

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "normal": lambda x: x,
    "binomial": lambda x: back("proportion", x),
    "poisson": np.exp,
}


def network(
    treatments: Sequence[str], designs: Sequence[Sequence[str]], ax: "Axes | None"
) -> "Axes":
    ax, fonts = axes(ax, (6.5, 5.5)), fonts_for("".join(treatments))
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(treatments)) / len(treatments)
    places = dict(zip(treatments, np.c_[np.cos(angles), np.sin(angles)], strict=True))
    links = collections.Counter(
        pair for x in designs for pair in itertools.combinations(sorted(set(x)), 2)
    )
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
    for (a, b), count in links.items():
        width = 0.8 + 5 * count / max(links.values())
        ax.plot(*np.transpose([places[a], places[b]]), color="#AAAAAA", linewidth=width, zorder=1)
        # Off centre, where diameters cross.
        x, y = 0.58 * places[a] + 0.42 * places[b]
        ax.text(x, y, str(count), ha="center", va="center", fontsize=8, bbox=box, zorder=2)
    for name, (x, y) in places.items():
        share = sum(name in design for design in designs) / len(designs)
        ax.scatter(x, y, 60 + 600 * share, COLOURS[name == treatments[0]], zorder=3)
        side = "center" if abs(x) < 0.1 else "left" if x > 0 else "right"
        text = "\n".join(textwrap.wrap(literal(name), 22))
        ax.text(1.16 * x, 1.2 * y, text, ha=side, va="center", fontsize=9, family=fonts)
    ax.set(xlim=(-1.7, 1.7), ylim=(-1.4, 1.4), aspect="equal")
    ax.set_axis_off()
    return ax


def coefficients(
    rows: Mapping[str, Row], scale: str, shown_as: str | None, ax: "Axes | None"
) -> "Axes":
    from matplotlib import ticker

    ax, fonts = axes(ax, (6.5, 1.2 + 0.35 * len(rows))), fonts_for("".join(rows) + scale)
    figures = np.array([(row.estimate, row.lower, row.upper) for row in rows.values()])
    finite = np.append(figures[np.isfinite(figures)], 0)
    figures = figures.clip(finite.min() - np.ptp(finite) / 10, finite.max() + np.ptp(finite) / 10)
    centre, lower, upper = (back(shown_as, figures) if shown_as else figures).T
    places = -np.arange(len(rows))
    ax.hlines(places, lower, upper, color=COLOURS[0])
    ax.plot(centre, places, "s", color=COLOURS[0])
    ax.axvline(1 if shown_as else 0, color=GREY, linewidth=0.8)
    if shown_as:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if np.ptp(finite) < 6 else (1,))
        )
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("{x:g}" if np.ptp(finite) < 1 else ticker.NullFormatter())
    names = [literal(name) + " (!)" * (not row.status.sound) for name, row in rows.items()]
    ax.set_yticks(places, names, family=fonts)
    ax.set_ylim(0.4 - len(rows), 0.6)
    ax.set_xlabel(literal(scale), family=fonts)
    shown = lambda x: typeset(number(back(shown_as, x) if shown_as else x, 3))
    texts = [f"{shown(x.estimate)} ({shown(x.lower)}, {shown(x.upper)})" for x in rows.values()]
    _figures_beside(ax, places, texts)
    return ax


def _figures_beside(ax: "Axes", places: np.ndarray, texts: Sequence[str]) -> None:
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(places, texts, fontsize=9)
    beside.tick_params(length=0, pad=10)
    beside.spines["right"].set_visible(False)


def paired_forests(
    labels: Sequence[str],
    data: Mapping[str, np.ndarray],
    pooled: Mapping[str, Row],
    level: float,
    ax: "Axes | None",
) -> "Axes":
    """Each study's two proportions, with Clopper and Pearson's exact intervals, and their pools."""
    import matplotlib.pyplot as plt
    from scipy.special import betaincinv

    if ax is not None:
        raise HolaError("Paired forest plots need a figure of their own, and take no axes.")
    size, places = (
        (9.5, 1.3 + 0.24 * len(labels)),
        -np.r_[np.arange(len(labels)), len(labels) + 0.5],
    )
    pair = plt.subplots(1, 2, figsize=size, layout="constrained", sharey=True)[1]
    for ax, (name, row), y, n in zip(pair, pooled.items(), data["y"].T, data["n"].T, strict=True):
        with np.errstate(invalid="ignore"):
            lower = np.where(y > 0, betaincinv(y, n - y + 1, (1 - level) / 2), 0.0)
            upper = np.where(y < n, betaincinv(y + 1, n - y, (1 + level) / 2), 1.0)
            studies = np.where(n > 0, [y / n, lower, upper], np.nan).T
        whole = back("proportion", np.array([row.estimate, row.lower, row.upper]))
        axes(ax).hlines(places[:-1], studies[:, 1], studies[:, 2], "black", linewidth=0.9)
        ax.plot(studies[:, 0], places[:-1], "s", color="black", markersize=3.5, clip_on=False)
        ax.fill(whole[[1, 0, 2, 0]], places[-1] + np.array([0, 0.35, 0, -0.35]), color=COLOURS[1])
        ax.set(xlim=(0, 1), ylim=(places[-1] - 0.8, 0.8), xlabel=name.capitalize())
        texts = ["{:.2f} ({:.2f}, {:.2f})".format(*x) * bool(x[0] >= 0) for x in (*studies, whole)]
        _figures_beside(ax, places, texts)
    names = [literal(label[:40]) for label in (*labels, "Pooled")]
    pair[0].set_yticks(places, names, family=fonts_for("".join(labels)), fontsize=9)
    return pair[0]


def summary_roc(
    data: Mapping[str, np.ndarray], fit: Fit, level: float, ax: "Axes | None"
) -> "Axes":
    ax, both = axes(ax, (5.2, 5.2)), (data["n"] > 0).all(axis=1)
    chances, sizes = data["y"][both] / data["n"][both], data["n"][both].sum(axis=1)
    beta, between = np.asarray(fit.params["beta"]), np.asarray(fit.params["T"])
    place = lambda logits: (back("proportion", -logits[1]), back("proportion", logits[0]))
    area = 15 + 200 * sizes / sizes.max()
    ax.scatter(
        1 - chances[:, 1],
        chances[:, 0],
        area,
        "none",
        edgecolors=GREY,
        label="studies",
        clip_on=False,
    )
    if between.diagonal().all():  # only over the specificities that were seen
        seen = np.log((data["y"] + 0.5) / (data["n"] - data["y"] + 0.5))[both, 1]
        along = np.linspace(seen.min(), seen.max(), 200)
        curve = beta[0] - np.sqrt(between[0, 0] / between[1, 1]) * (along - beta[1])
        ax.plot(*place(np.array([curve, along])), color=COLOURS[0], label="summary ROC curve")
    angles, own = np.linspace(0, 2 * np.pi, 200), np.asarray(fit.vcov()[:2, :2])
    circle = np.sqrt(-2 * np.log(1 - level)) * np.array([np.cos(angles), np.sin(angles)])
    for name, cov, style in ("confidence", own, "--"), ("prediction", own + between, ":"):
        if np.isfinite(cov).all():
            edge = place(beta[:, None] + np.linalg.cholesky(cov) @ circle)
            ax.plot(*edge, style, color=COLOURS[1], label=f"{percent(level)} {name} region (Wald)")
    ax.plot(*place(beta), "D", color=COLOURS[1], label="summary point")
    ax.set(xlabel="1 − specificity", ylabel="Sensitivity", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    ax.legend(frameon=False, loc="lower right", fontsize=9)
    return ax


def groups(
    data: Mapping[str, np.ndarray],
    beta: Array,
    family: str,
    term: int,
    names: tuple[str, str],
    ax: "Axes | None",
) -> "Axes":
    """The responses against one term; or where that is constant, group by group."""
    ax, present, fonts = (
        axes(ax),
        (data["present"] * data.get("n", 1)) > 0,
        fonts_for("".join(names)),
    )
    X, offset = data["X"], data.get("offset", np.zeros(present.shape))
    varies = np.ptp(X[present][:, term]) > 0
    x = X[..., term] if varies else np.indices(present.shape)[0] + 1.0
    y = data["y"] / np.where(present, data.get("n", 1), 1)
    for k, rows in enumerate(present):
        order = np.argsort(x[k, rows], kind="stable")
        ax.plot(x[k, rows][order], y[k, rows][order], ".-", color=GREY, alpha=0.45, linewidth=0.6)
    grid, typical = np.linspace(x[present].min(), x[present].max(), 100), X[present].mean(axis=0)
    line = typical @ beta + offset[present].mean() + varies * beta[term] * (grid - typical[term])
    ax.plot(grid, _LINKS[family](line), color=COLOURS[1], linewidth=2.5, label="a typical group")
    ax.set_xlabel(literal(names[0]) if varies else "group", family=fonts)
    ax.set_ylabel(
        literal(names[1]) + ", over n" * bool(np.any(data.get("n", np.ones(1)) > 1)), family=fonts
    )
    ax.legend(frameon=False)
    return ax

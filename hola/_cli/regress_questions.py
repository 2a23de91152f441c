"""What the flags of `hola regress` ask of its fit, as tables and plots."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hola._api.band import Band
from hola._base import figures
from hola._base.display import Summary
from hola._base.errors import HolaError
from hola._regression.labelled import Means, whiskers
from hola._regression.result import Regression
from hola._tables.writer import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each flag, and those of which it needs one.
_NEEDS = {
    "adjust": ["contrasts"],
    "reference": ["contrasts"],
    "contrast_weights": ["contrasts"],
    "within": ["by"],
    "by": ["contrasts", "slopes"],
    "at": ["means", "contrasts", "slopes"],
    "back": ["means", "contrasts"],
    "with_zeros": ["means"],
    "predict_kind": ["predict"],
    "effects": ["predict", "residuals"],
}
_PLOTTED = {x: x for x in ("means", "contrasts", "slopes", "ratios", "variances")} | {
    "predictions": "predict"
}
_MOST_WHISKERS = 60


class Plot(NamedTuple):
    caption: str
    draw: Callable[[], "Axes"]


def check_flags(options: argparse.Namespace) -> None:
    given, flag = vars(options), lambda name: "--" + name.replace("_", "-")
    if (needed := _PLOTTED.get(options.plot_kind)) and not given[needed]:
        raise HolaError(f"A plot of {options.plot_kind} needs {flag(needed)}.")
    for name, others in _NEEDS.items():
        if given[name] and not any(given[other] for other in others):
            raise HolaError(f"{flag(name)} goes with {' or '.join(map(flag, others))}.")


def answers(
    fit: Regression, options: argparse.Namespace
) -> tuple[dict[str, Summary], dict[str, Plot]]:
    """By the names of their parts in the JSON and the CSV."""
    bands = _bands(fit, options)
    tables = {"parameter": fit._fitted.fit.summary(options.method, options.level)}
    tables |= {"anova": fit.anova(options.method)} if options.anova else {}
    tables |= {name: band._table() for name, band in bands.items()}
    plots = {name: Plot(band._title() + ".", band.plot) for name, band in bands.items()}
    if options.predict:
        kind = options.predict_kind or "mean"
        own_method = options.effects or kind == "observation"
        method = None if own_method else options.method
        band = fit.predict(
            options.predict, options.level, method, kind=kind, effects=options.effects
        )
        tables["predictions"] = _with_records(
            band._table(), band.to_frame().drop(columns="point").to_dict("records")
        )
        plots["predictions"] = Plot("The prediction for each new row.", lambda: _predictions(band))
    if options.residuals:
        found = fit.residuals(options.seed, effects=options.effects)
        rows = found.to_frame().assign(row=fit._frame.table.rows)
        tables["residuals"] = _with_records(found._table(), rows.to_dict("records"))
    normal = "Quantile residuals. If the model is right, they lie close to the line."
    effects = " So do the random effects, whose bars are two standard errors." * bool(
        fit._frame.blocks
    )
    return tables, plots | {
        "coefficients": Plot(
            "The coefficients, with their intervals.",
            lambda: _coefficients(fit, tables["parameter"]),
        ),
        "residuals": Plot(normal + effects, lambda: fit.residuals(options.seed).plot()),
    }


def _bands(fit: Regression, options: argparse.Namespace) -> dict[str, Means]:
    how, found, by = (options.level, options.method), dict[str, Means](), options.by or ()
    at = {name: [*map(_number_if_so, text.split(","))] for name, text in options.at or ()}
    if options.means:
        found["means"] = fit.means(
            options.means, *how, at=at, back=options.back, zeros=options.with_zeros
        )
    if options.contrasts:
        own = {
            name: [*map(_number_if_so, text.split(","))]
            for name, text in options.contrast_weights or ()
        }
        more = {name: vars(options)[name] for name in ("adjust", "reference", "within", "back")}
        more |= {"by": by, "at": at, "weights": own or None}
        found["contrasts"] = fit.contrasts(options.contrasts, *how, **more)
    if options.slopes:
        found["slopes"] = fit.slopes(options.slopes, *how, by=by, at=at)
    if options.ratios:
        found["ratios"] = fit.ratios(*how)
    if options.variances:
        found["variances"] = fit.variances(*how)
    return found


def _number_if_so(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _with_records(table: Summary, records: list[Record]) -> Summary:
    table.records = tuple(records)
    return table


def _predictions(band: Band) -> "Axes":
    if len(band.labels) > _MOST_WHISKERS:
        return band.plot()
    ax = whiskers(band.labels, band.estimate, band.lower, band.upper, None)
    ax.set(xlabel=band.interest, ylabel="row")
    return ax


def _coefficients(fit: Regression, summary: Summary) -> "Axes":
    names = [x for x in fit._frame.designs["mean"].labels if x != "Intercept"] or fit.labels
    rows = [record for record in summary.records if record["parameter"] in names]
    estimate, lower, upper = (
        np.array([x[k] for x in rows]) for k in ("estimate", "lower", "upper")
    )
    ax = whiskers([str(x["parameter"]) for x in rows], estimate, lower, upper, None)
    ax.axvline(0, color=figures.GREY, linewidth=1)
    ax.set_xlabel("coefficient" + f", on the {fit.link} scale" * (fit.link != "identity"))
    return ax

"""What a forest plot says, line by line."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hola._base.display import number, percent, probability
from hola._base.figures import typeset
from hola.meta._analyses.subgroups import Subgroups
from hola.meta._methods.answers import Row
from hola.meta._methods.catalogue import NAMES
from hola.meta._reading.studies import Studies


class Line(NamedTuple):
    kind: str  # study, pooled, leading (the recommended pool), prediction, heading, remark or gap
    label: str = ""
    raw: Sequence[str] = ()
    interval: Sequence[float] = ()  # the estimate and its ends
    weight: float | None = None
    fitted: float | None = None


def raw_columns(studies: Studies) -> dict[str, list[str]]:
    """Each arm's counts or means, under its heading."""
    columns = {}
    for suffix, arm in (("_treated", "Treated\n"), ("_control", "Control\n"), ("", "")):
        own = {q: studies.raw.get(q + suffix) for q in ("events", "n", "time", "mean", "sd", "se")}
        text = {q: _plain(x) for q, x in own.items() if x is not None}
        spread, size = "sd" if "sd" in text else "se", "n" if "n" in text else "time"
        if "events" in text:
            pairs = zip(text["events"], text[size], strict=True)
            columns[f"{arm}events/{size.replace('n', 'total')}"] = [f"{a}/{b}" for a, b in pairs]
        elif "mean" in text:
            pairs = zip(text["mean"], text[spread], strict=True)
            columns[f"{arm}mean ({spread.upper()})"] = [f"{a} ({b})" for a, b in pairs]
        if "n" in text and "events" not in text:
            columns[" " * len(columns) + "n"] = text["n"]
    return columns


def _plain(values: np.ndarray) -> list[str]:
    decimals = next(
        (d for d in range(3) if np.allclose(values, np.round(values, d), 0, 1e-9)), None
    )
    return [typeset(number(x, 3) if decimals is None else f"{x:.{decimals}f}") for x in values]


def study_lines(
    studies: Studies, weights: np.ndarray, fitted: np.ndarray | None, level: float
) -> list[Line]:
    from scipy.special import ndtri

    reach, raw = ndtri((1 + level) / 2) * np.sqrt(studies.v), raw_columns(studies).values()
    return [
        Line(
            "study",
            label,
            [column[k] for column in raw],
            (y, y - reach[k], y + reach[k]),
            weights[k],
            None if fitted is None else fitted[k],
        )
        for k, (label, y) in enumerate(zip(studies.labels, studies.y, strict=True))
    ]


def forest_lines(
    studies: list[Line],
    subgroups: Subgroups | None,
    pools: Mapping[str, tuple[Row, bool]],
    prediction: Mapping[str, float] | None,
    spread: Line,
) -> list[Line]:
    """`pools` has each method's row under its name, and whether it is the recommended one."""
    lines = list(_in_subgroups(studies, subgroups)) if subgroups else [*studies, Line("gap")]
    lines += [pooled_line(name, *pool) for name, pool in pools.items()]
    if prediction:
        ends = prediction["lower"], prediction["upper"]
        lines.append(Line("prediction", "Prediction interval", (), (sum(ends) / 2, *ends)))
    if subgroups:
        key = subgroups.recommended or "q"
        by = "Q" if key == "q" else NAMES[key]
        difference = f"Subgroup difference, by {by}: {p_text(subgroups.tests[key].pvalue)}"
        return [*lines, spread, Line("remark", difference)]
    return [*lines, spread]


def _in_subgroups(lines: list[Line], subgroups: Subgroups) -> Iterator[Line]:
    for name, rows in subgroups.rows.items():
        group = subgroups.within.groups[name]
        yield Line("heading", name)
        yield from (lines[k] for k in rows)
        sound = [
            m for m in ("rstar", "hk", "dl") if m in group.methods and group.methods[m].status.sound
        ]
        if sound and group.k > 1:
            row = group.methods[sound[0]]
            share = sum(lines[k].weight or 0.0 for k in rows)
            yield pooled_line(f"Subtotal, {NAMES[sound[0]]}", row, False)._replace(weight=share)
            yield heterogeneity_line(group.heterogeneity, row.tau2)
        yield Line("gap")


def pooled_line(label: str, row: Row, leading: bool) -> Line:
    label += "" if row.status.sound else " (!)"
    return Line("leading" if leading else "pooled", label, (), (row.estimate, row.lower, row.upper))


def heterogeneity_line(figures: Mapping[str, float], tau2: float) -> Line:
    return Line(
        "remark",
        f"Heterogeneity: τ² = {number(tau2, 3)}; I² = {figures['I2']:.0f}%; Q = "
        f"{number(figures['Q'], 3)} on {figures['df']} df, {p_text(figures['pvalue'])}",
    )


def p_text(value: float) -> str:
    return "p < 0.0001" if value < 1e-4 else f"p = {probability(value)}"


def interval_texts(lines: list[Line], studies: Studies, level: float) -> tuple[str, list[str]]:
    """The heading, and each line's figures on the natural scale, all to the same decimals."""
    shown = [studies.natural(np.array(line.interval, float)) for line in lines]
    widths = [x[2] - x[1] for x, line in zip(shown, lines, strict=True) if line.kind == "study"]
    typical = float(np.median(widths))
    decimals = max(2, 1 - int(np.floor(np.log10(typical)))) if typical < 100 else 0

    def text(x: float) -> str:
        return typeset(f"{x:.{decimals}f}" if decimals < 7 and abs(x) < 1e6 else number(x, 3))

    def figures(line: Line, x: np.ndarray) -> str:
        ends = f"({text(x[1])}, {text(x[2])})" if len(x) else ""
        return f"{text(x[0])} {ends}" if ends and line.kind != "prediction" else ends

    heading = f"Estimate\n({percent(level)} interval)"
    return heading, [figures(line, x) for line, x in zip(lines, shown, strict=True)]

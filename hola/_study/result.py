"""What a study found, with Monte Carlo errors."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hola._base.display import Shown, Summary, frozen, number
from hola._base.errors import HolaError, check_choice, warn
from hola._base.status import UNSOUND, Status, count_flags, has
from hola._base.types import Array
from hola._study.plot import Record, plot_study
from hola._study.scenario import Outcome, Scenario

_FAULTS = UNSOUND & ~Status.ERRATIC  # spikes are part of the size that a study measures

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_SHOWN = 60


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study(Shown):
    """A record for each scenario, quantity and method.

    The quantities are "size" or "power", "coverage" (the share of replicates in which the test
    accepts the truth), "bias", "underestimation" and, if it was asked for, "median length". Failed
    replicates are left out of each; `used` says how many remain, and `statuses` counts every flag.

    Attributes:
        scenarios: the settings in which the scenarios differ.
        pvalues: by method, scenarios × replicates.
        estimates: by estimator, for each scenario, replicates × coordinates.
    """

    replicates: int
    level: float
    scenarios: tuple[Record, ...]
    records: tuple[Record, ...]
    pvalues: Mapping[str, Array]
    estimates: Mapping[str, tuple[Array, ...]]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each record, and a column for each setting and each status that occurred."""
        import pandas as pd

        flags = dict.fromkeys((flag for record in self.records for flag in record["statuses"]), 0)
        rows = [
            {**self.scenarios[record["scenario"]], **record, **flags, **record["statuses"]}
            for record in self.records
        ]
        return pd.DataFrame(rows).drop(columns="statuses")

    def plot(
        self,
        quantity: str | None = None,
        x: str | None = None,
        *,
        parameter: str | None = None,
        where: Record | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """One quantity for each method, ± two Monte Carlo errors. Returns the matplotlib axes.

        Args:
            quantity: by default "rejection", which is size and power together.
            x: the setting along the axis. The default is the last in which scenarios differ.
            parameter: for bias and underestimation. The default is the last.
            where: keeps the scenarios with these settings, such as `{"n": 5}`.
        """
        known = dict.fromkeys(record["quantity"] for record in self.records)
        quantity = quantity or ("rejection" if self.pvalues else "bias")
        check_choice("quantity", quantity, [*known, *["rejection"] * bool(self.pvalues)])
        wanted = ("size", "power") if quantity == "rejection" else (quantity,)
        records = [record for record in self.records if record["quantity"] in wanted]
        parameter = parameter or records[-1]["parameter"]
        for name in [*(where or ()), *[x] * (x is not None)]:
            check_choice("setting", name, self.scenarios[0])
        kept = [
            all(s.get(name) == value for name, value in (where or {}).items())
            for s in self.scenarios
        ]
        records = [r for r in records if r["parameter"] == parameter and kept[r["scenario"]]]
        if not records:
            raise HolaError(f"No scenario has {where or {}} and the parameter {parameter!r}.")
        return plot_study(self.scenarios, self.level, records, x, ax)

    def _table(self) -> Summary:
        settings = list(self.scenarios[0])
        ordered = sorted(self.records, key=lambda r: r["quantity"] not in ("size", "power"))
        rows = [
            [r["quantity"], r["method"], r["parameter"]]
            + [_setting(value) for value in self.scenarios[r["scenario"]].values()]
            + [number(r["value"], 3), number(r["mc_error"], 1), f"{r['used']:,}"]
            for r in ordered[:_SHOWN]
        ]
        header = ["quantity", "method", "parameter", *settings, "value", "MC error", "used"]
        more = f"The first {_SHOWN} of {len(self.records):,} rows. " * (len(self.records) > _SHOWN)
        title = f"{self.replicates:,} replicates of each scenario, at the level {self.level:g}"
        return Summary.of(
            title, header, rows, [more + "to_frame() also counts each status."], left=3
        )


def _setting(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _mean(values: Array, usable: Array) -> dict[str, Any]:
    kept = values[usable].astype(float)
    if not kept.size:
        return {"value": np.nan, "mc_error": np.nan, "used": 0}
    with np.errstate(invalid="ignore"):  # an infinite estimate has an infinite bias
        return {
            "value": kept.mean(),
            "mc_error": kept.std() / np.sqrt(kept.size),
            "used": kept.size,
        }


def _median(values: Array, usable: Array) -> dict[str, float]:
    """Its error is half the distance between the quantiles a binomial error to each side."""
    if not (kept := values[usable]).size:
        return _mean(values, usable)
    shares = 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(kept.size)
    below, middle, above = np.quantile(kept, shares, method="nearest").tolist()
    return {"value": middle, "mc_error": (above - below) / 2, "used": kept.size}


def _quantities(
    scenario: Scenario, kind: str, numbers: Array, level: float
) -> Iterator[tuple[str, str, Array, Array]]:
    """Each quantity with its parameter, its value in each replicate, and which replicates count."""
    usable = ~np.isnan(numbers)
    if kind == "test":
        rejects, (tested, true) = numbers <= 1 - level + 1e-12, scenario.values
        yield (
            "size" if tested == true else "power",
            scenario.interest.label,
            rejects[:, 0],
            usable[:, 0],
        )
        yield "coverage", scenario.interest.label, ~rejects[:, 1], usable[:, 1]
        return
    if kind == "interval":
        yield "median length", scenario.interest.label, numbers[:, 0], usable[:, 0]
        return
    truth = dict(zip(scenario.source.layout.names, scenario.theta, strict=True))
    for k, name in enumerate(scenario.problem.layout.names):
        if name in truth:
            yield "bias", scenario.labels[k], numbers[:, k] - truth[name], usable[:, k]
            yield "underestimation", scenario.labels[k], numbers[:, k] < truth[name], usable[:, k]


def summarise(
    scenarios: list[Scenario],
    names: list[Record],
    outcomes: list[dict[tuple[str, str], Outcome]],
    level: float,
) -> Study:
    records, worst = [], (0.0, "")
    for k, (scenario, found) in enumerate(zip(scenarios, outcomes, strict=True)):
        for (kind, method), (numbers, status) in found.items():
            worst, counts = (
                max(worst, (float(np.mean(has(status, _FAULTS))), method)),
                count_flags(status),
            )
            for quantity, parameter, *values in _quantities(scenario, kind, numbers, level):
                record = {
                    "scenario": k,
                    "quantity": quantity,
                    "method": method,
                    "parameter": parameter,
                }
                records.append(
                    record
                    | (_median if kind == "interval" else _mean)(*values)
                    | {"statuses": counts}
                )
    if worst[0] > 0.01:
        warn(
            f"In one scenario {worst[0]:.1%} of the results of {worst[1]!r} are not sound. "
            "See the counts in to_frame()."
        )
    varying = [name for name in names[0] if len({str(other.get(name)) for other in names}) > 1]
    if "n" in varying and isinstance(names[0].get("design"), int):
        pairs = {(name["design"], name["n"]) for name in names}
        varying = varying[1:] if len({n for _, n in pairs}) == len(pairs) else varying
    first = scenarios[0]
    return Study(
        len(next(iter(outcomes[0].values())).status),
        level,
        tuple({name: settings.get(name) for name in varying} for settings in names),
        tuple(records),
        {
            m: frozen(np.array([found["test", m].numbers[:, 0] for found in outcomes]), False)
            for m in first.methods
        },
        {
            e: tuple(frozen(found["estimator", e].numbers, False) for found in outcomes)
            for e in first.estimators
        },
    )

"""Control rate regression: does the treatment's effect depend on the risk in the control arm?"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hola import Fit, HolaError, Status
from hola._base.display import Summary, number
from hola._base.errors import check_choice, collect_warnings, quoted
from hola._execution.tasks import together
from hola._tables.notes import omissions, remarks
from hola._tables.reader import Source, as_table
from hola.meta._analyses.comparison import Comparison, recommend, row_notes, warn_of_unsound
from hola.meta._methods import classical
from hola.meta._methods.answers import (
    REPLICATES,
    Methods,
    Question,
    Row,
    chosen,
    likelihood_row,
    symmetric_row,
)
from hola.meta._output.call import recording_its_call
from hola.meta._output.references import cited
from hola.meta._output.report import Report, data_as_read
from hola.meta._output.scatter import control_rate_plot
from hola.meta._reading.matcher import Columns, describe
from hola.meta._reading.measures import CELLS, COUNTS, RATES
from hola.meta._reading.repeated_studies import warned_of_repeats
from hola.meta._reading.rows import Subset, read_roles, recognise, study_table
from hola.models.control_rate import model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METHODS = {
    "wls": "Weighted least squares (WLS)",
    "wald": "ML, Wald",
    "r": "Likelihood ratio r",
    "rstar": "Skovgaard's r*",
    "rstar_observed": "r*, observed information",
    "restricted": "Restricted r*",
    "bartlett": "Bartlett",
    "bootstrap": "Parametric bootstrap",
}
_GIVEN = ("eta", "xi", "var_eta", "cov", "var_xi")
_WANTED = (
    "Control rate regression needs events with person-time or with totals in each arm, or the "
    "columns eta.obs, xi.obs, var.eta, cov.etaxi and var.xi."
)
_BOUNDARY = (
    "A fit is on the boundary (a variance is 0), where the score is not zero and the observed "
    "information misleads. r* uses the expected information there; the papers' formula uses the "
    "observed, and is shown for comparison."
)


class Arms(NamedTuple):
    """The data of `hola.models.control_rate`, with what was read to get them."""

    y: np.ndarray
    gamma: np.ndarray
    scale: str
    columns: dict[str, str]
    notes: tuple[str, ...]
    read: Summary


def log_risks(
    events: np.ndarray, size: np.ndarray, form: str = "rate", odds: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """`y` and `gamma` from (treated, control) pairs of events and person-time, or of totals.

    An arm without events gets half an event and half a unit of time, as in Guolo's paper; for
    odds, an arm with a zero cell gets ½ in both cells.

    >>> hola.meta.log_risks(np.array([[2, 8]]), np.array([[20.0, 20.0]]))[0].round(3)
    array([[-2.303, -0.916]])
    """
    rest = size - events if odds else size
    half = 0.5 * ((events == 0) | (rest == 0))
    y, variances = (
        np.log((events + half) / (rest + half)),
        1 / (events + half) + odds / (rest + half),
    )
    change = np.array([[1.0, -1.0 if form == "ratio" else 0.0], [0.0, 1.0]])
    return y @ change.T, (change * variances[..., None, :]) @ change.T


def read_arms(columns: Columns, form: str, all_rows: bool = False) -> Arms:
    check_choice("form", form, ("rate", "ratio"))
    roles = columns.first_layout([_GIVEN, RATES, COUNTS, CELLS])
    if roles is None:
        raise columns.unknown_layout(_WANTED)
    reading = read_roles(columns, roles, (), all_rows)
    label = columns.name("label") if columns.has("label") else None
    table = warned_of_repeats(reading.table, label, list(reading.columns.values()), of="crr")
    reading = reading._replace(table=table)
    (table, values, names, _), labels = reading, reading.labels
    notes, read = list(table.notes), data_as_read(table, labels, list(names.values()), {})
    if roles == _GIVEN:
        eta, xi, var_eta, cov, var_xi = values.values()
        table.require(
            cov**2 < var_eta * var_xi,
            names["cov"],
            "a covariance must be smaller than its variances allow",
        )
        if form == "rate" and np.allclose(cov, -var_xi, rtol=0.01):
            notes.append(
                "cov.etaxi is minus var.xi, so eta looks like a log ratio. "
                "Then a constant effect is a slope of 0: see --form ratio."
            )
        return Arms(
            np.c_[eta, xi],
            np.c_[var_eta, cov, cov, var_xi].reshape(-1, 2, 2),
            "risk",
            names,
            tuple(notes),
            read,
        )
    odds = roles != RATES
    pairs = np.transpose([values[role] for role in (COUNTS if odds else RATES)])
    events, size = pairs[:, ::2], pairs[:, 1::2]
    if (zero := ((events == 0) | (odds & (events == size))).any(axis=1)).any():
        added = "both its cells" if odds else "its events and its person-time"
        notes.append(
            f"Zero cells in {quoted(np.array(labels)[zero].tolist(), 8)}: "
            f"such an arm had ½ added to {added}."
        )
    return Arms(
        *log_risks(events, size, form, odds),
        "log odds" if odds else "log rate",
        names,
        tuple(notes),
        read,
    )


def least_squares(y: np.ndarray, gamma: np.ndarray, question: Question) -> Row:
    """For a batch: eta on xi, weighted by 1 / var(eta) and scaled as by R's `lm`.

    It ignores the error in xi, which biases the slope.
    """
    X = np.stack([np.ones(y.shape[:2]), y[..., 1]], axis=2)
    data = classical.Data.of(y[..., 0], gamma[..., 0, 0], X)
    fit = classical.weighted(data)
    return symmetric_row(
        fit.coefficients[:, 1], np.sqrt(fit.covariance[:, 1, 1] * fit.q / data.df), np.nan, question
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ControlRate(Comparison):
    """The comparison of methods for the slope `beta1`. `fit` is the engine's ML fit."""

    arms: Arms
    form: str
    fit: Fit

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The studies, the fitted line and the line of no effect. Returns the matplotlib axes."""
        y, variance, null = self.arms.y, self.arms.gamma[:, 0, 0], float(self.form == "rate")
        return control_rate_plot(y, variance, self.fit.params, null, self.axis_names, ax)

    def profile_plot(self, ax: "Axes | None" = None) -> "Axes":
        return self.fit.profile("beta1").plot(ax, self.question.level)

    @property
    def axis_names(self) -> tuple[str, str]:
        scale = self.arms.scale
        treated = (
            f"treated arm's {scale}"
            if self.form == "rate"
            else "effect"
            if scale == "risk"
            else f"{scale} ratio"
        )
        return treated, f"control arm's {scale}"

    def _details(self) -> dict[str, Any]:
        params = self.fit.params
        spread = {name: params[name] for name in ("tau2", "sigma2")}
        return {
            "form": self.form,
            "columns": self.arms.columns,
            "coefficients": dict(params),
            "heterogeneity": spread,
        }

    def _report(self) -> Report:
        eta, xi = self.axis_names
        methods = (
            f"The {eta} was regressed on the true {xi}, allowing for the sampling error in both "
            f"(McIntosh, 1996). The slope was tested by "
            f"{cited((k, METHODS[k]) for k in self.methods)}."
        )
        figures = {"The studies and the fitted lines.": self.plot}
        tables = Summary.joined(self._heading(), self._methods_table())
        title = f"Control rate regression of {self.k:,} studies"
        return Report(
            title,
            [self.verdict, *omissions(self.notes)],
            remarks(self.notes),
            figures,
            tables,
            self.arms.read,
            methods,
            self.call,
        )

    def _table(self) -> Summary:
        left_out, notes = (Summary.of("", notes=kind(self.notes)) for kind in (omissions, remarks))
        return Summary.joined(self._heading(), left_out, self._methods_table(), notes)

    def _heading(self) -> Summary:
        eta, xi = self.axis_names
        estimates = ", ".join(
            f"{name} = {number(value)}" for name, value in self.fit.params.items()
        )
        title = (
            f"Control rate regression of {self.k:,} studies: {eta} on {xi}\n"
            f"Columns: {describe(self.arms.columns)}\nML estimates: {estimates}"
        )
        return Summary.of(title)


@recording_its_call
def control_rate(
    data: Source,
    *,
    form: str = "rate",
    null: float | None = None,
    alternative: str = "two-sided",
    level: float = 0.95,
    methods: Methods = None,
    subset: Subset = None,
    seed: int = 0,
    replicates: int = REPLICATES,
    all_rows: bool = False,
    encoding: str | None = None,
    **columns: str,
) -> ControlRate:
    """Test the slope of the treated risk on the true control risk.

    Args:
        form: "rate" regresses the treated arm's log rate, and "ratio" the log rate ratio.
        null: the slope under test. The default is that of a constant effect: 1, or 0 for "ratio".
        methods: wls, wald, r, rstar and restricted by default; also bartlett and bootstrap.

    The other arguments are as for `analyse`.

    >>> result = hola.meta.control_rate("example:hypertension", methods="wls")
    >>> round(result.methods["wls"].estimate, 3)
    0.61
    """
    data = as_table(data, encoding=encoding)
    arms = read_arms(recognise(study_table(data, subset), columns, all_rows), form, all_rows)
    if len(arms.y) < 3:
        raise HolaError(
            f"tau2 (τ²) cannot be estimated: it needs 3 studies or more, not {len(arms.y)}."
        )
    if np.ptp(arms.y[:, 1]) == 0:
        raise HolaError(
            "The control risk is the same in every study, so there is no slope to estimate."
        )
    question = Question(
        "beta1",
        float(form == "rate") if null is None else null,
        alternative,
        level,
        seed,
        replicates,
    )
    keys = chosen(methods, list(METHODS), ("wls", "wald", "r", "rstar", "restricted"))
    with collect_warnings():
        fit = model.fit({"y": arms.y, "gamma": arms.gamma}, seed=seed)

    def row(key: str) -> Row:
        if key == "wls":
            return least_squares(arms.y[None], arms.gamma[None], question).member(0)
        method, _, rule = key.partition("_")
        return likelihood_row(fit, "beta1", method, question, rule or "expected").member(0)

    rows: Mapping[str, Row] = dict(
        zip(keys, together([functools.partial(row, key) for key in keys]), strict=True)
    )
    notes = list(arms.notes)
    if "rstar" in rows and rows["rstar"].status & Status.BOUNDARY:
        rows = {**rows, "rstar_observed": together([lambda: row("rstar_observed")])[0]}
        notes.append(_BOUNDARY)
    if fit.params["sigma2"] == 0:
        notes.append(
            "The control risks vary no more than by chance, so the slope is not identified."
        )
    rows = {key: rows[key] for key in METHODS if key in rows}
    notes += row_notes(rows, METHODS)
    result = ControlRate(
        question,
        rows,
        METHODS,
        recommend(rows),
        tuple(notes),
        len(arms.y),
        arms,
        form,
        fit,
    )
    warn_of_unsound(result)
    return result

"""2×2 tables by their exact likelihoods: trials, and studies of a diagnostic test."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hola import HolaError
from hola._base.display import Summary, number, percent
from hola._base.errors import check_choice, quoted
from hola._tables.reader import Source, as_table
from hola.meta._grouped.clustered import Clustered
from hola.meta._grouped.result import Grouped
from hola.meta._grouped.setup import Setup, covariance_components, parameter
from hola.meta._methods.answers import REPLICATES, Methods, Question
from hola.meta._output import grouped_plots
from hola.meta._output.call import recording_its_call
from hola.meta._output.report import data_as_read
from hola.meta._reading.matcher import ALIASES, Columns, Vocabulary, command, flags
from hola.meta._reading.measures import CELLS, COUNTS, back
from hola.meta._reading.repeated_studies import warned_of_repeats
from hola.meta._reading.rows import Reading, Subset, recognise, study_table
from hola.meta._reading.studies import Choices, to_studies
from hola.models import bivariate_binomial, hypergeometric_normal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS = {
    "tp": "true positive",
    "fn": "false negative",
    "tn": "true negative",
    "fp": "false positive",
}
DIAGNOSTIC = Vocabulary(
    "diagnostic",
    {
        **{role: [role, name, name + "s", name[:-5]] for role, name in _CELLS.items()},
        "diseased": ["diseased", "np", "n_diseased", "with_disease"],
        "healthy": ["healthy", "nn", "n_healthy", "without_disease", "nondiseased"],
        "label": ALIASES["label"],
    },
    {role: [role, name, name + "s"] for role, name in _CELLS.items()},
)
_SIDES = ("tp", "fn", "diseased"), ("tn", "fp", "healthy")  # the right, the wrong, and their total
_CHANCES = ["sensitivity", "specificity"]


@recording_its_call
def hypergeometric(
    data: Source,
    *,
    null: float = 0.0,
    alternative: str = "two-sided",
    level: float = 0.95,
    methods: Methods = None,
    subset: Subset = None,
    seed: int = 0,
    replicates: int = REPLICATES,
    all_rows: bool = False,
    encoding: str | None = None,
    **columns: str,
) -> Clustered:
    """The pooled odds ratio of 2×2 tables, with nothing added to zeros. See also `analyse`.

    >>> import hola
    >>> table = {"Treated": ["1/20", "0/15", "4/30"], "Placebo": ["4/20", "3/15", "5/30"]}
    >>> hola.meta.hypergeometric(table, methods="wald").methods["wald"].estimate < 0
    True
    """
    data = as_table(data, encoding=encoding)
    found = recognise(study_table(data, subset), columns, all_rows)
    if found.first_layout([COUNTS, CELLS]) is None:
        raise found.unknown_layout(
            "The hypergeometric model needs the events and totals of two arms."
        )
    layout = found.first_layout([COUNTS, CELLS]) or ()
    found = dataclasses.replace(found, ignored=frozenset(ALIASES) - {*COUNTS, *layout, "label"})
    studies = to_studies(found, Choices("or", None, all_rows)).warned_of_repeats()
    for role, name in studies.columns.items():
        studies.table.require(studies.raw[role] % 1 == 0, name, "a count must be a whole number")
    counts = np.transpose([studies.raw[role] for role in COUNTS])
    entries = hypergeometric_normal.from_counts(counts[:, ::2], counts[:, 1::2])
    most = (entries["log_ways"] > hypergeometric_normal.IMPOSSIBLE).sum(axis=1) - 1
    if np.sum(most > 0) < 2:
        raise HolaError("tau2 (τ²) needs two studies in which some had the event and some did not.")
    if extreme := _all_at_an_end(entries["y"], most, ("0", "infinite")):
        raise HolaError(
            f"Every study's odds ratio is {extreme}, so the pooled one is too, and tau2 (τ²) has "
            "no estimate. Leave out --hypergeometric, and read Peto's method."
        )
    notes = [
        type(x)(x.replace("Zero cells: ½", "For the forest plot alone, ½")) for x in studies.notes
    ]
    setup = Setup(
        title=f"Hypergeometric-normal meta-analysis of {len(counts):,} studies: log odds ratio",
        model=hypergeometric_normal.model,
        data=entries,
        terms=["Intercept"],
        components={"variance tau2": parameter("tau2")},
        rows=len(counts),
        groups=len(counts),
        measure=studies.measure,
        shown_as=studies.shown_as,
        leading=["Intercept"],
        columns=studies.columns,
        notes=notes,
        read=functools.partial(
            data_as_read, studies.table, studies.labels, list(studies.columns.values()), {}
        ),
        description="Each 2×2 table was analysed given its margins, with a normal log odds ratio "
        "(Stijnen et al., 2010), by adaptive quadrature (Liu and Pierce, 1994).",
    )
    question = Question("Intercept", null, alternative, level, seed, replicates)
    return Clustered.of(setup, question, methods, studies=studies, headings=[""] * len(counts))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnostic(Grouped):
    """A `Grouped` result whose terms are the logits of sensitivity and specificity."""

    labels: Sequence[str] = dataclasses.field(default=(), kw_only=True)  # of the studies

    def _name_of(self, term: str) -> str:
        return f"Pooled {term}"

    def _plots(self) -> dict[str, tuple[str, Callable[["Axes | None"], "Axes"]]]:
        data, level = self.setup.data, self.question.level
        roc = functools.partial(grouped_plots.summary_roc, data, self.fit, level)
        forests = functools.partial(
            grouped_plots.paired_forests, self.labels, data, self.terms, level
        )
        return {
            "roc": ("Summary ROC plot. A study's area follows its size.", roc),
            "forest": ("Each study's sensitivity and specificity, with exact intervals.", forests),
        } | super()._plots()

    def _tables(self, brief: bool = False) -> list[Summary]:
        """The proportions come first. The engine's own scale follows, under its name."""
        columns, methods, _, variances = super()._tables(brief)
        shown = lambda row: (back("proportion", x) for x in (row.estimate, row.lower, row.upper))
        rows = [
            [name + " (!)" * (not row.status.sound), *(number(x, 3) for x in shown(row))]
            for name, row in self.terms.items()
        ]
        title = f"Pooled proportions, with {percent(self.question.level)} intervals"
        logit = "The next table is on the scale of the logit, which is the logarithm of the odds."
        proportions = Summary.of(title, ["", "estimate", "lower", "upper"], rows, [logit])
        return [columns, proportions, methods, variances]

    @property
    def _tested(self) -> str:
        return f"logit {self.term}"


@recording_its_call
def diagnostic(
    data: Source,
    *,
    term: str = "sensitivity",
    null: float = 0.0,
    alternative: str = "two-sided",
    level: float = 0.95,
    methods: Methods = None,
    subset: Subset = None,
    seed: int = 0,
    replicates: int = REPLICATES,
    all_rows: bool = False,
    encoding: str | None = None,
    **columns: str,
) -> Diagnostic:
    """Pooled sensitivity and specificity, by the bivariate binomial model.

    Args:
        term, null: which of the two every method tests, and its logit under test.
        all_rows: keep the rows that look like totals.
        columns: the column for `tp`, `tn`, and `fn` and `fp` or else `diseased` and `healthy`.

    >>> import hola
    >>> table = {"TP": [8, 20, 5, 9], "FN": [4, 2, 9, 1], "TN": [50, 30, 7, 9], "FP": [3, 9, 1, 8]}
    >>> list(hola.meta.diagnostic(table, methods="wald").terms)
    ['sensitivity', 'specificity']
    """
    data = as_table(data, encoding=encoding)
    check_choice("term", term, _CHANCES)
    reading = _read_accuracy(
        recognise(study_table(data, subset), columns, all_rows, DIAGNOSTIC), all_rows
    )
    table, labels, used = reading.table, reading.labels, reading.columns
    y, n = np.transpose([_side(reading, *roles) for roles in _SIDES], (1, 2, 0))
    lacking = np.isnan(y + n) | (n == 0)
    y, n = np.where(lacking, 0, y), np.where(lacking, 0, n)
    if np.sum(~lacking.any(axis=1)) < 3:
        raise HolaError(
            "The bivariate model needs three studies with both sensitivity and specificity."
        )
    for k, name in enumerate(_CHANCES):
        if extreme := _all_at_an_end(y[:, k], n[:, k], ("0%", "100%")):
            other = zip(("events", "nonevents", "n"), _SIDES[1 - k], strict=True)
            alone = flags({role: used[own] for role, own in other if own in used})
            raise HolaError(
                f"Every study's {name} is {extreme}, so the bivariate model has no estimate. To "
                f"pool the {_CHANCES[1 - k]} alone, as a proportion, run:\n"
                f"  {command(table, alone)}"
            )
    half = [label for label, lacks in zip(labels, lacking, strict=True) if lacks.any()]
    setup = Setup(
        title=f"Diagnostic accuracy in {len(y):,} studies",
        model=bivariate_binomial.model,
        data={"y": y, "n": n},
        terms=_CHANCES,
        components=covariance_components([f"logit {name}" for name in _CHANCES], False),
        rows=len(y),
        groups=len(y),
        measure="logit proportion",
        shown_as="proportion",
        leading=_CHANCES,
        columns=used,
        notes=[*table.notes, *[f"Kept, with only one of the two: {quoted(half, 8)}."] * bool(half)],
        read=functools.partial(data_as_read, table, labels, list(used.values()), {}),
        description="Sensitivity and specificity were analysed in the bivariate binomial model "
        "(Chu and Cole, 2006), by adaptive quadrature (Liu and Pierce, 1994). The summary ROC "
        "curve is that of the equivalent hierarchical model (Rutter and Gatsonis, 2001).",
    )
    question = Question(term, null, alternative, level, seed, replicates)
    names = [label or f"row {row}" for label, row in zip(labels, table.rows, strict=True)]
    return Diagnostic.of(setup, question, methods, labels=names)


def _all_at_an_end(y: np.ndarray, most: np.ndarray, names: tuple[str, str]) -> str | None:
    """The name of the end, if every count is 0 or every one is the most that it can be."""
    return names[0] if not y.any() else names[1] if np.all(y == most) else None


def _read_accuracy(columns: Columns, all_rows: bool) -> Reading:
    """The rows that give a sensitivity or a specificity, each from any two of its three columns."""
    sides = [[role for role in roles if columns.has(role)][:2] for roles in _SIDES]
    if min(map(len, sides)) < 2 or not columns.has("tp"):
        raise columns.unknown_layout(
            "A diagnostic study needs tp, fn, tn and fp; or tp and tn with the totals diseased "
            "and healthy. --column ROLE=NAME names them."
        )
    names = {role: columns.name(role) for roles in sides for role in roles}
    values, table = {role: columns.values(role) for role in names}, columns.table
    for role, counts in values.items():
        table.require(~(counts % 1 > 0), names[role], "a count must be a whole number")
    for first, second in sides:
        if second in ("diseased", "healthy"):
            rule = "a count cannot exceed its total"
            table.require(~(values[first] > values[second]), names[first], rule)
    empty = np.all([~(values[first] + values[second] > 0) for first, second in sides], axis=0)
    table, kept = table.noting(*columns.unread(names.values())).without_missing(
        {names["tp"]: empty}
    )
    label = columns.name("label") if columns.has("label") else None
    labels = table.texts(label) if label else [""] * len(table)
    reading = Reading(table, {role: x[kept] for role, x in values.items()}, names, labels)
    reading = reading if all_rows else reading.without_totals()
    read = list(names.values())
    return reading._replace(table=warned_of_repeats(reading.table, label, read, of="diagnostic"))


def _side(reading: Reading, right: str, wrong: str, total: str) -> tuple[np.ndarray, np.ndarray]:
    """The right results and the total."""
    counts = reading.values
    if total not in counts:
        return counts[right], counts[right] + counts[wrong]
    return counts[right] if right in counts else counts[total] - counts[wrong], counts[total]

"""2×2 tables by their exact likelihoods: trials, and studies of a diagnostic test."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hola import HolaError
from hola.meta._columns import ALIASES
from hola.meta._comparison import REPLICATES, Methods, Question
from hola.meta._grouped import plots
from hola.meta._grouped.clustered import Clustered
from hola.meta._grouped.plain import Roles
from hola.meta._grouped.result import Grouped
from hola.meta._grouped.setup import Setup, covariance_components, parameter
from hola.meta._measures import CELLS, COUNTS
from hola.meta._report import data_as_read, python_call
from hola.meta._rows import Subset, recognise, study_table
from hola.meta._studies import Choices, to_studies
from hola.meta._tables.reader import Source
from hola.models import bivariate_binomial, hypergeometric_normal
from hola.toolkit import check_choice, quoted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ROLES = {
    "tp": "tp true_positive true_positives true_pos",
    "fn": "fn false_negative false_negatives false_neg",
    "tn": "tn true_negative true_negatives true_neg",
    "fp": "fp false_positive false_positives false_pos",
    "diseased": "diseased np n_diseased with_disease",
    "healthy": "healthy nn n_healthy without_disease nondiseased",
    "label": " ".join(ALIASES["label"]),
}
_CHANCES = ["sensitivity", "specificity"]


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
    **columns: str,
) -> Clustered:
    """The pooled odds ratio of 2×2 tables, with nothing added to zeros. See also `analyse`.

    >>> import hola
    >>> table = {"Treated": ["1/20", "0/15", "4/30"], "Placebo": ["4/20", "3/15", "5/30"]}
    >>> hola.meta.hypergeometric(table, methods="wald").methods["wald"].estimate < 0
    True
    """
    call = python_call(
        hypergeometric, {k: v for k, v in locals().items() if k != "columns"} | columns
    )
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
    notes = [x.replace("Zero cells: ½", "For the forest plot alone, ½") for x in studies.notes]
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
    return Clustered.of(
        setup, question, methods, call, studies=studies, headings=[""] * len(counts)
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnostic(Grouped):
    """A `Grouped` result whose terms are the logits of sensitivity and specificity."""

    def _name_of(self, term: str) -> str:
        return f"Pooled {term}"

    def _plots(self) -> dict[str, tuple[str, Callable[["Axes | None"], "Axes"]]]:
        draw = functools.partial(plots.summary_roc, self.setup.data, self.fit, self.question.level)
        return {
            "roc": ("Summary ROC plot. A study's area follows its size.", draw)
        } | super()._plots()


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
    **columns: str,
) -> Diagnostic:
    """Pooled sensitivity and specificity, by the bivariate binomial model.

    Args:
        term, null: which of the two every method tests, and its logit under test.
        columns: the column for `tp`, `tn`, and `fn` and `fp` or else `diseased` and `healthy`.

    >>> import hola
    >>> table = {"TP": [8, 20, 5, 9], "FN": [4, 2, 9, 1], "TN": [50, 30, 7, 9], "FP": [3, 9, 1, 8]}
    >>> list(hola.meta.diagnostic(table, methods="wald").terms)
    ['sensitivity', 'specificity']
    """
    call = python_call(diagnostic, {k: v for k, v in locals().items() if k != "columns"} | columns)
    check_choice("term", term, _CHANCES)
    plain = recognise(study_table(data, subset), {}).table  # without any row of totals
    roles = Roles(plain, ROLES, columns)
    (tp, diseased), (tn, healthy) = (
        _side(roles, "tp", "fn", "diseased"),
        _side(roles, "tn", "fp", "healthy"),
    )
    y, n = np.c_[tp, tn], np.c_[diseased, healthy]
    lacking = np.isnan(y + n) | (n == 0)
    table, kept = plain.without_missing({roles.name("tp"): lacking.all(axis=1)})
    y, n, lacking = np.where(lacking, 0, y)[kept], np.where(lacking, 0, n)[kept], lacking[kept]
    if np.sum(~lacking.any(axis=1)) < 3:
        raise HolaError(
            "The bivariate model needs three studies with both sensitivity and specificity."
        )
    for k, name in enumerate(_CHANCES):
        if extreme := _all_at_an_end(y[:, k], n[:, k], ("0%", "100%")):
            raise HolaError(
                f"Every study's {name} is {extreme}, so the bivariate model has no estimate. "
                f"Pool the {_CHANCES[1 - k]} alone, as a proportion, with `hola meta`."
            )
    named = roles.candidates("label")
    labels = table.texts(named[0]) if named else [f"Study {row}" for row in table.rows]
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
        columns=roles.used,
        notes=[*table.notes, *[f"Kept, with only one of the two: {quoted(half, 8)}."] * bool(half)],
        read=functools.partial(data_as_read, table, labels, list(roles.used.values()), {}),
        description="Sensitivity and specificity were analysed in the bivariate binomial model "
        "(Chu and Cole, 2006), by adaptive quadrature (Liu and Pierce, 1994). The summary ROC "
        "curve is that of the equivalent hierarchical model (Rutter and Gatsonis, 2001).",
    )
    return Diagnostic.of(
        setup, Question(term, null, alternative, level, seed, replicates), methods, call
    )


def _all_at_an_end(y: np.ndarray, most: np.ndarray, names: tuple[str, str]) -> str | None:
    """The name of the end, if every count is 0 or every one is the most that it can be."""
    return names[0] if not y.any() else names[1] if np.all(y == most) else None


def _side(roles: Roles, right: str, wrong: str, total: str) -> tuple[np.ndarray, np.ndarray]:
    """The right results and the total, from any two of the three columns."""
    there = [role for role in (right, wrong, total) if roles.has(role)][:2]
    if len(there) < 2 or not roles.has("tp"):
        raise HolaError(
            f"Cannot tell what the columns {quoted(roles.table.columns, 30)} are. A diagnostic "
            "study needs tp, fn, tn and fp; or tp and tn with the totals diseased and healthy. "
            "--column ROLE=NAME names them."
        )
    counts = {role: roles.numbers(role, -1, True) for role in there}
    for role, x in counts.items():
        roles.table.require(~(x % 1 > 0), roles.name(role), "a count must be a whole number")
    first, second = counts.values()
    if total in counts:
        roles.table.require(
            ~(first > second), roles.name(there[0]), "a count cannot exceed its total"
        )
        return first if right in counts else second - first, second
    return first, first + second

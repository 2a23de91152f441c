"""`analyse`: read a table, and run every method on it."""

import dataclasses
import functools

import numpy as np

from hola import Fit, HolaError
from hola._execution.tasks import together
from hola._tables.formula import Design
from hola._tables.reader import Source, as_table
from hola.meta._analyses.comparison import recommend, row_notes, warn_of_unsound
from hola.meta._analyses.pooled_result import MetaAnalysis
from hola.meta._analyses.subgroups import subgroups
from hola.meta._methods import rare_events
from hola.meta._methods.answers import REPLICATES, Methods, Question, chosen
from hola.meta._methods.catalogue import (
    EVERY_METHOD,
    METHODS,
    NAMES,
    RESAMPLING,
    Batch,
    with_restricted,
)
from hola.meta._methods.heterogeneity import heterogeneity
from hola.meta._methods.pooled_counts import COUNT_METHODS, count_methods, count_row
from hola.meta._output.call import recording_its_call
from hola.meta._reading.rows import Subset
from hola.meta._reading.studies import Choices
from hola.meta._reading.with_design import Column, check_estimable, named_table, prepare

_BARTLETT_TERMS = 49  # with tau2, the most that Bartlett's correction takes
_RESAMPLED_STUDIES = 200  # beyond this, resampling is slow and adds nothing


@recording_its_call
def analyse(
    data: Source,
    formula: str | None = None,
    *,
    term: str | None = None,
    null: float = 0.0,
    alternative: str = "two-sided",
    level: float = 0.95,
    methods: Methods = None,
    measure: str | None = None,
    subset: Subset = None,
    offset: Column = None,
    seed: int = 0,
    replicates: int = REPLICATES,
    fixed_if_homogeneous: bool = False,
    subgroup: str | None = None,
    leave_one_out: bool = False,
    cumulative: str | bool = False,
    egger: bool = False,
    se_scale: str | None = None,
    all_rows: bool = False,
    encoding: str | None = None,
    **columns: Column,
) -> MetaAnalysis:
    """A meta-analysis or meta-regression by every method, side by side.

    Args:
        data: a pandas or Polars frame, a dict of columns, a file's path or "example:NAME".
        formula: such as "y ~ dose + C(design)", where `y` is the effect. It is run as code.
        term: the coefficient to test. The default is the last.
        null: its value under test, on the scale of the effect (so 0 for a log ratio).
        methods: keys of `METHODS`, which are the default; "near_optimal"; and for counts "mh"
            and "peto". Beyond 200 studies the default has no resampling. With covariates it has
            "restricted" too. Where ½ was added to zeros, "rstar" brings the row "counts" with it.
        measure: "or", "rr" or "rd" from counts; "md", "smd" or "rom" from means; "irr", "rate",
            "proportion", "mean" or "z". For ready-made effects, it says what they are.
        subset: a condition such as "year > 1960", or a truth value for each row.
        offset: a column that enters with the coefficient 1.
        replicates: for the resampling methods.
        fixed_if_homogeneous: as metaLik does, move to fixed effects unless the squared score test
            rejects τ² = 0 at 5%. Choosing a model by a test makes intervals too short.
        subgroup: a column whose values each get an analysis, with tests of their difference.
        leave_one_out, cumulative, egger: add those analyses to the tables, JSON and report.
            `cumulative` may name the column that gives the order.
        se_scale: "log" or "ratio": the scale of the standard error beside a ratio.
        all_rows: keep the rows that look like totals or pooled results.
        columns: the column for a role, such as `effect="d"`, `se="s"`, `variance=` or `weight=`.

    >>> import hola
    >>> result = hola.meta.analyse("example:anaesthesia", methods=["dl", "rstar"])
    >>> [round(row.pvalue, 3) for row in result.methods.values()]
    [0.007, 0.158]
    """
    data = as_table(data, encoding=encoding)
    table, given = named_table(data, columns | {"offset": offset}, subset, [subgroup])
    studies, design = prepare(
        table, formula, given, Choices(measure, se_scale, all_rows), [subgroup]
    )
    studies = studies.warned_of_repeats()
    check_estimable(design.X, design.labels)
    count = len(studies.y)
    question = Question(
        design.labels[design.column(term)], null, alternative, level, seed, replicates
    )
    batch = Batch(
        (studies.y - design.offset)[None], studies.v[None], design.X[None], design.labels, question
    )
    default = [m for m in METHODS if count <= _RESAMPLED_STUDIES or m not in RESAMPLING]
    default = with_restricted(default, design.labels)
    pools = batch.plain and not design.offset.any()
    default[1:1] = count_methods(studies) if pools else []
    keys = chosen(methods, list(EVERY_METHOD), default, list(COUNT_METHODS))
    counted = {
        m: count_row(m, studies, np.arange(count), question) for m in keys if m in COUNT_METHODS
    }
    parts = subgroups(studies, design, table.named(subgroup), question) if subgroup else None
    if count * replicates > 10**7 and set(keys) & set(RESAMPLING[1:]):
        raise HolaError(f"{replicates:,} replicates of {count:,} studies are too many to resample.")
    if methods is None and len(design.labels) > _BARTLETT_TERMS:
        keys.remove("bartlett")
    estimators = [
        "ml",
        *(["mean"] if {"mean", "reml"} & set(keys) else []),
        *(["median"] if "median" in keys else []),
    ]
    found = together(
        [
            *(functools.partial(counted.get if k in counted else batch.row, k) for k in keys),
            lambda: heterogeneity(batch, estimators),
            lambda: rare_events.row(studies, design, question) if "rstar" in keys else None,
        ]
    )
    rare, spread, fit = found.pop(), found.pop(), batch.fit()
    rows = {key: row.member(0) for key, row in zip(keys, found, strict=True) if row is not None}
    notes = [*studies.notes, *_cautions(count, design, fit, set(keys) - set(rows), methods is None)]
    rows |= {rare_events.KEY: rare} if rare and rare.status.sound else {}
    recommended, tau2 = recommend(rows), float(fit.params["tau2"])
    if (
        fixed_if_homogeneous
        and np.nan_to_num(spread.score_pvalue_squared, nan=spread.pvalue) > 0.05
    ):
        recommended, tau2 = "fe", 0.0
        rows.setdefault("fe", batch.row("fe").member(0))  # type: ignore[union-attr]
        notes.append(
            "The score test does not reject tau2 = 0, so the model is fixed effects, as asked."
        )
    notes += studies.null_note(null) + row_notes(rows, NAMES)
    result = MetaAnalysis(
        question,
        rows,
        NAMES,
        recommended,
        tuple(notes),
        count,
        studies,
        design,
        spread,
        fit,
        tau2,
        parts,
    )
    warn_of_unsound(result)
    order = cumulative if isinstance(cumulative, str) else None
    extras = {
        **({"leave_one_out": result.leave_one_out()} if leave_one_out else {}),
        **({"cumulative": result.cumulative(order)} if cumulative else {}),
    }
    return dataclasses.replace(
        result, sensitivity=extras, asymmetry=result.egger() if egger else None
    )


def _cautions(count: int, design: Design, fit: Fit, absent: set[str], default: bool) -> list[str]:
    notes = []
    if count - len(design.labels) == 1:
        which = "Two studies say" if count == 2 else "One study more than coefficients says"
        notes.append(f"{which} very little about tau2, so no interval here can be relied on.")
    if fit.params["tau2"] == 0:
        notes.append(
            "The ML estimate of tau2 is 0, on the boundary, so r* uses expected information."
        )
    if "near_optimal" in absent:
        notes.append("The nearly optimal test is two-sided, and takes no covariates.")
    if absent - {"near_optimal"}:
        notes.append(
            "Rearranging studies can test only a lone intercept, or a slope beside an intercept."
        )
    if default and count > _RESAMPLED_STUDIES:
        notes.append(
            f"Beyond {_RESAMPLED_STUDIES} studies the resampling methods run only when named."
        )
    return notes

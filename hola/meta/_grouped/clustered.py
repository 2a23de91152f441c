"""Several effects from each study: three-level and multivariate meta-analysis."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hola import Arrays, HolaError, blocks
from hola._base.errors import check_choice, quoted
from hola._tables.code import variables
from hola._tables.formula import Design
from hola._tables.reader import Source, as_table
from hola.meta._grouped.cr2 import Cluster, condensed
from hola.meta._grouped.result import Grouped
from hola.meta._grouped.sampling_covariances import sampling_covariances
from hola.meta._grouped.setup import (
    Component,
    Setup,
    check_grouped,
    containment,
    covariance_components,
    parameter,
)
from hola.meta._methods.answers import REPLICATES, Methods, Question
from hola.meta._output.call import recording_its_call
from hola.meta._output.forest_drawing import forest
from hola.meta._output.forest_lines import Line, pooled_line, study_lines
from hola.meta._output.report import data_as_read
from hola.meta._reading.rows import Subset
from hola.meta._reading.studies import Choices, Studies
from hola.meta._reading.with_design import Column, named_table, prepare
from hola.models import multilevel as three_levels
from hola.models import multivariate as outcomes_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STRUCTURES = ("unstructured", "diagonal", "compound")
_MOST_IN_A_FOREST = 500
_MOST_UNSTRUCTURED = 8  # outcomes: 36 variances and covariances


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Clustered(Grouped):
    """A `Grouped` result whose rows are effects."""

    studies: Studies = dataclasses.field(kw_only=True)
    headings: Sequence[str] = dataclasses.field(kw_only=True)  # of each row, in a forest plot

    def _plots(self) -> dict[str, tuple[str, Callable[["Axes | None"], "Axes"]]]:
        fits = self.k <= _MOST_IN_A_FOREST
        return ({"forest": ("Forest plot.", self._forest)} if fits else {}) | super()._plots()

    def _forest(self, ax: "Axes | None") -> "Axes":
        level, lines = self.question.level, list[Line]()
        rows = [
            x._replace(weight=None) for x in study_lines(self.studies, self.studies.v, None, level)
        ]
        for heading in dict.fromkeys(self.headings):
            lines += [Line("heading", heading)] * bool(heading)
            lines += [x for x, own in zip(rows, self.headings, strict=True) if own == heading]
        lines.append(Line("gap"))
        for name in self.setup.leading:
            label = "Pooled" if name == "Intercept" else f"Pooled, {name}"
            lines.append(pooled_line(label, self.terms[name], True))
        one_arm = self.studies.shown_as in ("proportion", "rate") or self.studies.measure == "mean"
        return forest(lines, self.studies, np.nan if one_arm else 0.0, level, ax)


@recording_its_call
def clustered(
    data: Source,
    formula: str | None = None,
    *,
    cluster: str,
    outcome: str | None = None,
    rho: float | None = None,
    covariances: str | Sequence[str] | None = None,
    structure: str = "unstructured",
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
    se_scale: str | None = None,
    all_rows: bool = False,
    encoding: str | None = None,
    **columns: Column,
) -> Clustered:
    """A three-level meta-analysis, or with `outcome` a multivariate one. See also `analyse`.

    Args:
        cluster: the column that names each effect's study, or other cluster.
        outcome: the column that says which outcome an effect is of. Each outcome gets its own
            coefficients, unless the formula names this column.
        rho: the correlation of the sampling errors in a cluster.
        covariances: or, with `outcome`, the columns of each row's sampling covariance with each
            outcome. For two outcomes, one column will do. `v1i`, `v2i`, ... are found unasked.
        structure: of the outcomes' covariance: "unstructured", "diagonal" or "compound".

    >>> import hola
    >>> table = {"lab": list("aabbccdd"), "y": [1, 2, 4, 6, 0, 1, 3, 2], "v": [0.2] * 8}
    >>> result = hola.meta.clustered(table, cluster="lab", methods="wald")
    >>> round(result.components["variance within clusters"].reml, 3)
    0.675
    """
    data = as_table(data, encoding=encoding)
    check_choice("structure", structure, STRUCTURES)
    if rho is not None and not (
        isinstance(rho, int | float) and (-1 if outcome else -1e-300) < rho < 1
    ):
        raise HolaError(
            f"rho must be {'above -1' if outcome else '0 or more'} and below 1, not {rho!r}."
        )
    if not outcome and (covariances or structure != STRUCTURES[0]):
        raise HolaError(
            "covariances and structure are for a multivariate analysis: name the outcome."
        )
    table, given = named_table(data, columns | {"offset": offset}, subset, [cluster])
    choices = Choices(measure, se_scale, all_rows)
    studies, design = prepare(table, formula, given, choices, [cluster, outcome])
    cluster, outcome = studies.table.named(cluster), outcome and studies.table.named(outcome)
    if outcome:
        setup, design = _multivariate(
            studies, design, cluster, outcome, rho, covariances, structure
        )
        headings = studies.table.texts(outcome)
    else:
        setup = _three_levels(studies, design, cluster, rho)
        headings = [f"{cluster} {name}" for name in studies.table.texts(cluster)]
    question = Question(
        design.labels[design.column(term)], null, alternative, level, seed, replicates
    )
    return Clustered.of(setup, question, methods, studies=studies, headings=headings)


def _shared(
    studies: Studies, design: Design, groupings: dict[str, str]
) -> functools.partial[Setup]:
    used = [
        *groupings.values(),
        *studies.columns.values(),
        *variables(design.text, studies.table).values(),
    ]
    computed = {studies.measure: studies.y, "its variance": studies.v}
    return functools.partial(
        Setup,
        terms=design.labels,
        rows=len(studies.y),
        measure=studies.measure,
        shown_as=studies.shown_as,
        columns=studies.columns | groupings,
        read=functools.partial(
            data_as_read, studies.table, studies.labels, list(dict.fromkeys(used)), computed
        ),
    )


def _three_levels(studies: Studies, design: Design, cluster: str, rho: float | None) -> Setup:
    long = {"y": studies.y - design.offset, "v": studies.v, "X": design.X}
    data = blocks(studies.table.texts(cluster), long)
    groups, largest = data["y"].shape
    check_grouped(design.X, design.labels, groups, cluster)
    if largest == 1:
        raise HolaError(
            f"Each {cluster!r} has one row, so the variances within and between clusters cannot be "
            "told apart. The rows are independent: leave out the cluster."
        )
    df = containment(data["X"], data["present"])
    if min(map(df, range(len(design.labels)))) < 1:
        raise HolaError(
            f"The formula fits each {cluster!r} exactly, so no variance between them is left."
        )

    def fitted(p: Arrays, k: int) -> Cluster:
        (y, X, v), shared = _rows_of(data, k, "y", "X", "v"), rho or 0.0
        loadings = np.c_[np.sqrt(shared * v), np.full(len(v), np.sqrt(p["between"]))]
        return condensed(y, X, (1 - shared) * v + p["within"], loadings)

    stated = {"rho": np.array(float(rho))} if rho else {}
    errors = f"with a correlation of {rho:g}" if rho else "as independent"
    return _shared(studies, design, {"cluster": cluster})(
        title=f"Three-level meta-analysis of {len(studies.y):,} effects in {groups:,} clusters: "
        f"{studies.measure}",
        model=three_levels.model,
        data=data | stated,
        folded=blocks(studies.table.texts(cluster), long, fold=True) | stated,
        components={f"variance {x} clusters": parameter(x) for x in ("between", "within")},
        groups=groups,
        leading=design.labels if design.labels == ["Intercept"] else [],
        notes=[
            *studies.notes,
            f"Sampling errors in a cluster were taken {errors}. --rho states it.",
        ],
        description=f"Each {studies.measure} was analysed in a three-level model, with random "
        f"effects for {cluster} and for each row (Konstantopoulos, 2011), taking sampling errors "
        f"{errors}.",
        df=df,
        cluster=fitted,
    )


def _rows_of(data: dict[str, np.ndarray], cluster: int, *names: str) -> list[np.ndarray]:
    """Those entries of one cluster, without their padding."""
    return [data[name][cluster][data["present"][cluster] > 0] for name in names]


def _for_each_outcome(design: Design, Z: np.ndarray, outcomes: list[str]) -> Design:
    labels = [o if x == "Intercept" else f"{o}:{x}" for x in design.labels for o in outcomes]
    X = (design.X[:, :, None] * Z[:, None]).reshape(len(Z), -1)
    return dataclasses.replace(design, X=X, labels=labels, terms={x: [x] for x in labels})


def _components(structure: str, outcomes: list[str]) -> dict[str, Component]:
    if structure != "compound":
        return covariance_components(outcomes, structure == "diagonal")
    size = len(outcomes)
    entry = lambda p, k: outcomes_model.between_studies(p, size)[0, k]
    return {
        "variance of each outcome": Component(lambda p: entry(p, 0)),
        "correlation of outcomes": Component(
            lambda p: entry(p, 1) / entry(p, 0), None, (-1 / (size - 1), 1)
        ),
    }


def _multivariate(
    studies: Studies,
    design: Design,
    cluster: str,
    outcome: str,
    rho: float | None,
    covariances: str | Sequence[str] | None,
    structure: str,
) -> tuple[Setup, Design]:
    table = studies.table
    outcomes = list(dict.fromkeys(kinds := table.texts(outcome)))
    if len(outcomes) < 2:
        raise HolaError(f"Every row has the same {outcome!r}: leave out the outcome.")
    Z, plain = 1.0 * (np.array(kinds)[:, None] == outcomes), design.labels == ["Intercept"]
    if outcome not in variables(design.text, table).values():
        design = _for_each_outcome(design, Z, outcomes)
    long = {"y": studies.y - design.offset, "X": design.X, "Z": Z, "row": np.arange(len(Z))}
    data = blocks(table.texts(cluster), long)
    check_grouped(design.X, design.labels, len(data["y"]), cluster)
    _check_structure(data["Z"].sum(axis=1) > 0, outcomes, structure)
    data["V"], assumed = sampling_covariances(studies, data, cluster, rho, covariances)
    del data["row"]

    def fitted(p: Arrays, k: int) -> Cluster:
        y, X, Z, V = _rows_of(data, k, "y", "X", "Z", "V")
        T = outcomes_model.between_studies(p, len(outcomes))
        return Cluster(y, X, np.asarray(V[:, : len(y)] + Z @ T @ Z.T))

    seen = data["X"].any(axis=1).sum(axis=0)  # the studies that bear on each coefficient
    return _shared(studies, design, {"cluster": cluster, "outcome": outcome})(
        title=f"Multivariate meta-analysis of {len(outcomes)} outcomes in {len(data['y']):,} "
        f"studies: {studies.measure}",
        model=getattr(outcomes_model, structure, outcomes_model.model),
        data=data,
        components=_components(structure, outcomes),
        groups=len(data["y"]),
        leading=outcomes if plain else [],
        notes=[*studies.notes, assumed],
        description=f"Each {studies.measure} was analysed in a multivariate random-effects model "
        f"(Berkey et al., 1998). The outcomes' covariance was {structure}. {assumed}",
        df=lambda k: int(seen[k]) - -(-len(design.labels) // len(outcomes)),
        cluster=fitted,
    ), design


def _check_structure(reported: np.ndarray, outcomes: list[str], structure: str) -> None:
    """`reported` is studies × outcomes."""
    together, advice = reported.T.astype(int) @ reported, "Choose --structure diagonal or compound."
    if structure == "compound":
        if reported.sum(axis=1).max() < 2:
            raise HolaError(
                "No study has two outcomes, so they have no correlation. Choose --structure "
                "diagonal."
            )
    elif rare := [
        name for name, count in zip(outcomes, together.diagonal(), strict=True) if count < 2
    ]:
        raise HolaError(
            f"One study cannot give a variance for {quoted(rare)}. Choose --structure compound."
        )
    elif structure == "unstructured" and len(outcomes) > _MOST_UNSTRUCTURED:
        raise HolaError(
            f"An unstructured covariance takes at most {_MOST_UNSTRUCTURED} outcomes. {advice}"
        )
    elif structure == "unstructured" and not together.all():
        a, b = (outcomes[k] for k in np.argwhere(together == 0)[0])
        raise HolaError(f"No study has both {a!r} and {b!r}, so they have no correlation. {advice}")

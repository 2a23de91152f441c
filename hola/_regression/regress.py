"""`hola.regress`: from a formula and a table to a fit."""

from collections.abc import Sequence

import numpy as np

from hola._base.errors import HolaError, check_choice, collect_warnings, quoted, warn
from hola._base.types import Array, Estimator
from hola._regression.building import labels_for, model_for
from hola._regression.families import KINDS, family_named
from hola._regression.frame import Frame, one_sided
from hola._regression.parsing import Parsed, parsed
from hola._regression.result import Regression
from hola._tables.reader import Source, as_table


def regress(
    formula: str,
    data: Source,
    family: str = "normal",
    *,
    link: str | None = None,
    dispersion: str | None = None,
    zero: str | None = None,
    weights: str | Sequence[float] | np.ndarray | None = None,
    estimator: Estimator = "ml",
    integration: str | None = None,
    subset: str | Sequence[bool] | np.ndarray | None = None,
    seed: int = 0,
    draws: int | None = None,
    encoding: str | None = None,
) -> Regression:
    """Fit a regression, with or without random effects, from a formula in R's notation.

    Args:
        formula: such as "count ~ dose + offset(log(time)) + (1 | site)". It is run as code.
        data: a pandas, Polars or Arrow frame, a dict of columns, or a file's path.
        family: "normal", "t", "binomial", "poisson", "negative_binomial", "beta_binomial", "gamma",
            "beta", "lognormal", "weibull", "generalised_pareto" or "ordinal".
        link: by default R's own for the family.
        dispersion: a formula such as "~ x", for the logarithm of the family's second parameter.
        zero: such a formula, for the log odds of an extra zero.
        weights: a column's name, or numbers. They are the trials behind a binomial proportion, the
            precisions of a normal response, and otherwise how often each row was seen.
        subset: a condition such as "year > 1960", or a truth value for each row.
        encoding: of a text file, such as "cp1250". The usual ones are detected.
        estimator, integration, seed, draws: as for `Model.fit`.

    >>> trial = {"y": [4.1, 5.0, 4.4, 6.2, 5.5, 6.6], "arm": list("aaabbb")}
    >>> print(hola.regress("y ~ arm", trial).test("arm[T.b]").pvalue.round(3))
    0.018
    """
    family, parts = family_named(family), parsed(formula)
    link, further = checked_options(family, parts, link, dispersion, zero, integration)
    kind, table = KINDS[family], as_table(data, encoding=encoding)
    if weights is not None and not isinstance(weights, str):
        table, weights = table.with_column("(weights)", weights), "(weights)"
    frame = Frame.of(parts, table, kind, further, weights and table.named(weights), subset)
    if frame.frequencies is not None and frame.blocks:
        raise HolaError("With random terms, weights cannot count repeats: repeat the rows instead.")
    with collect_warnings() as said:
        fit = model_for(frame, family, link, integration).fit(
            frame.entries,
            estimator,
            seed,
            draws,
            labels=labels_for(frame, family),
            weights=frame.frequencies,
        )
    remedy = _remedy(fit.labels, fit._estimate.optimum.diverging[0] != 0, frame)
    for message in said:
        warn(f"{message} {remedy}".strip())
    notes = (*frame.table.notes, *filter(None, [remedy]))
    return Regression(fit._estimate, True, fit.labels, formula, family, link, notes, frame)


def checked_options(
    family: str,
    parts: Parsed,
    link: str | None,
    dispersion: str | None,
    zero: str | None,
    integration: str | None,
) -> tuple[str, dict[str, str | None]]:
    """The link, and the formulas beside the mean's."""
    kind, link = KINDS[family], link or KINDS[family].links[0]
    check_choice(f"link for the {family} family", link, kind.links)
    if dispersion is not None and kind.spread is None:
        raise HolaError(f"The {family} family has no parameter for dispersion= to model.")
    if zero is not None and (family == "ordinal" or parts.response.call == "Surv"):
        raise HolaError("zero= does not go with an ordinal or a censored response.")
    if integration is not None and not parts.random:
        raise HolaError("integration= is for a formula with a random term.")
    given = {"dispersion": dispersion, "zero": zero}
    return link, {name: one_sided(name, text) for name, text in given.items() if text is not None}


def _remedy(labels: Sequence[str], infinite: Array, frame: Frame) -> str:
    names = [label for label, endless in zip(labels, infinite, strict=True) if endless]
    if separated := [
        name for name in names if labels.index(name) < len(frame.designs["mean"].labels)
    ]:
        return (
            f"The terms {quoted(separated)} predict some responses perfectly, which is called "
            'separation. For finite estimates, use estimator="mean" (or --estimator mean).'
        )
    simpler = "The data suit a simpler model, which this one reaches only as {} goes to infinity."
    return simpler.format(quoted(names)) if names else ""

"""`hola.screen`: a regression's model, fitted to each column of a matrix by `fit_many`."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from hola._api.answers import commonest
from hola._api.fit import Fit
from hola._base.errors import HolaError, check_level, collect_warnings
from hola._base.status import Status, flag, warn_if_unsound
from hola._base.types import Estimator, Executor, How
from hola._execution.progress import doing
from hola._regression.building import labels_for, model_for
from hola._regression.families import KINDS, Kind, family_named
from hola._regression.frame import Frame
from hola._regression.multiplicity import qvalues
from hola._regression.parsing import Parsed, Response, parsed
from hola._regression.regress import checked_options
from hola._regression.response import MOST_CATEGORIES, RULES
from hola._screen.responses import Matrix, Responses, matched
from hola._screen.result import NUMBERS, Screen
from hola._screen.sizes import COLUMN, Sizes, with_sizes
from hola._tables.reader import Source, as_table
from hola._tables.table import Table

_HELD, _MOST = 2**22, 2**15  # values and responses in one batch
_RESPONSE = "(response)"


def screen(
    formula: str,
    data: Source,
    responses: Matrix,
    family: str = "normal",
    *,
    term: str,
    link: str | None = None,
    dispersion: str | None = None,
    zero: str | None = None,
    trials: str | Matrix | None = None,
    sizes: Sizes = "auto",
    estimator: Estimator = "ml",
    integration: str | None = None,
    method: How = None,
    level: float = 0.95,
    intervals: bool = True,
    seed: int = 0,
    draws: int | None = None,
    executor: Executor | None = None,
    encoding: str | None = None,
) -> Screen:
    """Test one term in the same regression of each of many responses, such as genes or voxels.

    Args:
        formula: a right side, such as "~ group + offset(log(size))". It is run as code.
        data: a row for each sample.
        responses: a matrix with a row for each sample and a column for each response. A frame or
            a file may be either way round, and is matched by the samples' names.
        term: a coefficient, or a term of the formula. One with several columns is tested jointly.
        trials: of binomial responses: a column of `data`, or a matrix like `responses`.
        sizes: of the samples, for counts: numbers, a column of `data`, or None for equal ones.
            "auto" estimates them, unless the formula has an offset.
        intervals: false leaves them out, which is several times quicker.
        executor: as for `Model.fit_many`. The other arguments are as for `regress`.

    >>> samples = {"arm": list("aaabbb")}
    >>> genes = {"up": [4.1, 5.0, 4.4, 6.2, 5.5, 6.6], "flat": [5.0, 5.4, 4.1, 4.7, 5.3, 4.6]}
    >>> print(hola.screen("~ arm", samples, genes, term="arm").qvalue.round(2))
    [0.04 0.94]
    """
    family, table, level = (
        family_named(family),
        as_table(data, encoding=encoding),
        check_level(level),
    )
    if not isinstance(formula, str) or formula.rpartition("~")[0].strip():
        raise HolaError(
            f'A screen takes a formula with no response, such as "~ x", not {formula!r}.'
        )
    parts, kind = parsed(f"`{_RESPONSE}` ~ {formula.rpartition('~')[2]}"), KINDS[family]
    link, further = checked_options(family, parts, link, dispersion, zero, integration)
    if family == "normal" and any(x.time for x in parts.random):
        raise HolaError("A screen of normal responses takes no ar1(). Fit each by regress.")
    values, names, _, notes = given = matched(responses, table, encoding)
    parts, table = with_sizes(parts, table, given, sizes, (kind.response, link) == ("count", "log"))
    if trials is not None and kind.response != "successes":
        raise HolaError("trials= is for a binomial or beta-binomial response.")
    if isinstance(trials, str) and table.find(trials):
        totals = table.numbers(table.named(trials))[None]
    else:
        totals = (
            np.ones((1, len(table))) if trials is None else _trials(trials, table, given, encoding)
        )

    frame = _frame_for(parts, table, kind, further, trials is not None)
    columns, rows = _columns(frame, term), np.searchsorted(table.rows, frame.table.rows)
    found = {name: np.full(len(values), np.nan) for name in NUMBERS}
    status, methods = (
        np.full(len(values), int(Status.INVALID_DATA)),
        np.full(len(values), "", object),
    )
    with doing("screening") as text, collect_warnings():
        for block in _blocks(len(values), len(rows)):
            text[0] = f"screening, {block[0]:,} of {len(values):,} responses"
            n = (totals[block] if len(totals) > 1 else totals)[:, rows]
            for members, entries, categories in _alike(
                values[block][:, rows], n, kind, "zero" in further
            ):
                own, at = dataclasses.replace(frame, categories=categories), block[members]
                present = entries.pop("present", None)
                fits = model_for(own, family, link, integration).fit_many(
                    frame.entries | entries,
                    list(entries),
                    estimator,
                    seed,
                    draws,
                    mask=present,
                    labels=labels_for(frame, family),
                    executor=executor,
                )
                numbers, flags, methods[at] = _answers(fits, columns, method, level, intervals)
                status[at] = flags | flag(present is not None, Status.INCOMPLETE)
                for name, x in numbers.items():
                    found[name][at] = x
    warn_if_unsound("The screen", status)
    found["qvalue"] = qvalues(found["pvalue"])
    label = frame.designs["mean"].labels[columns[0]] if len(columns) == 1 else term
    how = getattr(estimator, "__name__", str(estimator))
    notes = *frame.table.notes, *notes
    used = commonest(methods[methods != ""]) if any(methods) else str(method or "rstar")
    found |= {"status": status, "methods": methods}
    offsets = table.numbers(COLUMN) if COLUMN in table.columns else None
    return Screen(label, used, how, level, notes, names, **found, sizes=offsets)


def _trials(given: Matrix, table: Table, responses: Responses, encoding: str | None) -> np.ndarray:
    """In the order of the responses, if both have the same names."""
    totals, names, *_ = matched(given, table, encoding, "trials")
    if len(totals) not in (1, count := len(responses.names)):
        raise HolaError(f"There are trials for {len(totals):,} responses, and not {count:,}.")
    places = {name: k for k, name in enumerate(names)}
    named = len(places) == count and places.keys() == set(responses.names)
    return totals[[places[name] for name in responses.names]] if named else totals


def _frame_for(
    parts: Parsed, table: Table, kind: Kind, further: dict[str, str | None], counted: bool
) -> Frame:
    """With a response that stands in for them all, and that no row lacks."""
    turns = np.arange(len(table)) % 2
    stand_in = turns if kind.response in ("successes", "count", "ordered") else 0.3 + 0.4 * turns
    if counted:  # of several trials, so that a sample may have an effect of its own
        parts = parts._replace(
            response=Response("cbind", [f"`{_RESPONSE}`", f"2 - `{_RESPONSE}`"], {})
        )
    frame = Frame.of(parts, table.with_column(_RESPONSE, stand_in), kind, further)
    notes = tuple(x for x in frame.table.notes if not x.startswith("The categories"))
    return dataclasses.replace(frame, table=dataclasses.replace(frame.table, notes=notes))


def _columns(frame: Frame, term: str) -> list[int]:
    design = frame.designs["mean"]
    if len(labels := design.terms.get(term, ())) > 1:
        return [design.labels.index(label) for label in labels]
    if term in design.terms and not labels:
        raise HolaError(f"The term {term!r} is collinear with those before it, so it has no test.")
    return [design.column(term)]


def _blocks(count: int, samples: int) -> list[np.ndarray]:
    """Of one size, so that all take the same route."""
    return np.array_split(np.arange(count), -(-count // min(max(_HELD // samples, 1), _MOST)))


def _alike(
    y: np.ndarray, n: np.ndarray, kind: Kind, zeros: bool
) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray], int]]:
    """Batches of the valid responses, with their entries and their number of categories."""
    y, present = y.astype(float), ~np.isnan(y + n)
    highest, lowest = (
        np.max(y, 1, where=present, initial=-np.inf),
        np.min(y, 1, where=present, initial=np.inf),
    )
    y = np.nan_to_num(np.where(present, y, highest[:, None]), posinf=0, neginf=0)
    entries, categories, valid = (
        {"y": y},
        np.zeros(len(y), int),
        np.isfinite(highest) & np.isfinite(lowest),
    )
    if kind.response == "ordered":
        steps = np.diff(np.sort(y), prepend=lowest[:, None]) > 0
        entries["y"] = 1.0 * np.take_along_axis(steps.cumsum(axis=1), y.argsort().argsort(), 1)
        categories = steps.sum(axis=1) + 1
        valid &= (categories > 1) & (categories <= MOST_CATEGORIES)
    elif kind.response == "successes":
        entries["n"] = n = np.where(present, n, y)
        valid &= np.all(RULES["count"][0](y) & RULES["count"][0](n - y), axis=1)
        valid &= y.any(axis=1) & (n - y).any(axis=1)
    else:
        valid &= np.all(RULES[kind.response][0](y) | zeros & (y == 0), axis=1)
        valid &= (highest > lowest) | (kind.response == "count") & (highest > 0)
    complete = present.all(axis=1)
    for whole, count in sorted(
        {*zip(complete[valid].tolist(), categories[valid].tolist(), strict=True)}
    ):
        members = np.flatnonzero(valid & (complete == whole) & (categories == count))
        own = entries | ({} if whole else {"present": present})
        yield members, {name: x[members] for name, x in own.items()}, count


def _answers(
    fits: Fit, columns: list[int], method: How, level: float, intervals: bool
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """The numbers by name, their statuses, and the names of the tests' methods."""
    names = [fits._estimate.problem.layout.names[k] for k in columns]
    test = fits.test(names, 0.0, method)
    found = {name: getattr(test, name) for name in ("statistic", "pvalue", "mc_error")}
    status = np.asarray(test.status)
    if len(columns) == 1:
        errors = fits._exact_errors if test.method == "exact" else fits._errors
        found |= {"estimate": test.estimate, "se": errors[:, columns[0]]}
    if len(columns) == 1 and intervals:
        ends = fits.confint(names[0], level, method)
        found, status = found | {"lower": ends.lower, "upper": ends.upper}, status | ends.status
    return found, status, np.asarray(test.methods)

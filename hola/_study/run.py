"""`hola.study`: set out the scenarios, and share their replicates out in blocks."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from hola._base.errors import HolaError, check_choice, check_count, check_level
from hola._base.types import Executor, Numbers, Simulator
from hola._core.batch import concatenate
from hola._core.interest import Asked, resolve
from hola._core.problem import Problem
from hola._declaration.data import Data
from hola._declaration.specification import Specification
from hola._execution.options import options
from hola._execution.progress import DELAY, wanted
from hola._execution.workers import map_blocks
from hola._inference.bootstrap import REPLICATES
from hola._inference.labels import label_coordinates
from hola._inference.posing import pose
from hola._statistics.methods import ALTERNATIVES
from hola._study.result import Study, summarise
from hola._study.scenario import ESTIMATORS, TESTS, Estimator, Outcome, Scenario, Test

Given = TypeVar("Given")
Outcomes = dict[tuple[str, str], Outcome]

_HELD = 2**20  # simulated values in one block
_SLOW_BLOCK = 100  # replicates in a block, where each needs draws of its own
_REMOTE_BLOCKS = 48


def study(
    model: Specification,
    truth: Mapping[str, Numbers] | Sequence[Mapping[str, Numbers]],
    data: Data | Sequence[Data],
    interest: Asked | None = None,
    value: float | None = None,
    methods: str | Sequence[Test] | Mapping[str, Test] = ("wald", "r", "rstar"),
    estimators: str | Sequence[Estimator] | Mapping[str, Estimator] = ("ml",),
    *,
    level: float = 0.95,
    alternative: str = "two-sided",
    replicates: int = 1000,
    seed: int = 0,
    generator: Specification | Simulator | None = None,
    draws: int = 1000,
    resamples: int = REPLICATES,
    executor: Executor | None = None,
    progress: bool | None = None,
    lengths: bool = False,
) -> Study:
    """Simulate, and measure the size, power and coverage of tests and the bias of estimators.

    A replicate's data depend on `seed` and its index alone.

    Args:
        truth: the parameters' values, or a list of such dicts.
        data: the fixed entries, or a list of such, or a dict of such by name. Every truth meets
            every data. A model with `rows` needs no "y" here; for others it gives the shape.
        interest: as for `Fit.test`. The default is the first parameter.
        value: the value under test. The default is the true one, which gives the size.
        methods: "default" and those of `Fit.test`; "mean" and "median", or as "mean:wald";
            "rstar_observed"; and for the meta-analytic models the keys of `hola.meta.METHODS`, and
            "wls". A method of your own is a statistic, as for `Fit.test`; or a function of a
            `Replicates` and the value, which returns p-values.
        estimators: "ml", "mean" and "median"; for meta-analysis also "fe", "dl", "eb" and "reml".
            One of your own is a penalty or an adjustment, as for `Model.fit`; or a function of a
            `Replicates`. Either list may be a dict by name.
        generator: where the data come from, if not from `model`: another `Model`, whose
            parameters `truth` then gives, or a function like a model's `simulate`.
        draws: for a simulated K. In a study of 256 replicates or more, one that is far from the
            cut-off after 100 gets no more.
        resamples: for the bootstrap and the permutation tests.
        executor: a `concurrent.futures` executor or a Dask client.
        progress: show a bar. By default it appears on a long run, in a terminal or a notebook.
        lengths: also find each replicate's interval, and report their median length. That is for
            the methods of `Fit.test` and for statistics, and takes several times as long.

    >>> import hola, numpy as np
    >>> from scipy import stats
    >>> def student(batch, value):
    ...     return stats.ttest_1samp(batch.data["y"], value, axis=1).pvalue
    >>> model, truth = hola.models.meta_analysis.model, {"beta": 0.0, "tau2": 0.2}
    >>> found = hola.study(model, truth, {"v": np.full(5, 0.1)}, methods=[student], estimators=[])
    >>> bool(abs(found.records[0]["value"] - 0.05) < 0.02)  # with equal variances it is exact
    True
    """
    if not isinstance(model, Specification):
        raise HolaError(f"model must be a hola.Model, not {type(model).__name__}.")
    check_choice("alternative", alternative, ALTERNATIVES)
    level, replicates = check_level(level), check_count("replicates", replicates, 1)
    if lengths and alternative != "two-sided":
        raise HolaError("A one-sided interval has no length.")
    methods = _checked("method", by_name(methods), TESTS)
    estimators = _checked("estimator", by_name(estimators), ESTIMATORS)
    maker, function = (
        (generator, None) if isinstance(generator, Specification) else (model, generator)
    )
    truths = [*truth] if maker.ranges.are_several(truth) else [truth]
    designs = _designs(data)
    if not (truths and designs and (methods or estimators)):
        raise HolaError("A study needs at least one truth, one data and one method or estimator.")

    scenarios, names, total = [], [], replicates * len(designs) * len(truths)
    for (design, given), values in itertools.product(designs, truths):
        problem, source = (_posed(which, given, seed, draws) for which in (model, maker))
        # Every block takes the same route, so the results do not depend on how they are shared out.
        problem = dataclasses.replace(problem, waiting=False, rows=total)
        if function is None:
            source.require_expectation("A study")
        labels, theta = (
            label_coordinates(problem.likelihood, given, None),
            source.layout.pack(values, "truth"),
        )
        asked = problem.layout.names[0] if interest is None else interest
        what = resolve(asked, problem.likelihood, labels)
        if what.length > 1:
            raise HolaError(f"A study is of one number, and {what.label} has {what.length}.")
        in_source = (
            what if maker is model else resolve(asked, source.likelihood, source.layout.names)
        )
        true = float(in_source.at(source, theta[None])[0][0])
        tested = true if value is None else float(what.checked(value))
        example = {name: value[0] for name, value in source.data.items()}
        scenarios.append(
            Scenario(
                problem,
                source,
                function and source.likelihood.generator(function, example, "generator"),
                theta,
                labels,
                what,
                (tested, true),
                methods,
                estimators,
                alternative,
                resamples,
                level,
                lengths,
            )
        )
        rows = (
            {"n": len(problem.data["y"][0])}
            if "y" in problem.data and problem.data["y"].ndim > 1
            else {}
        )
        names.append(design | rows | dict(zip(source.layout.names, theta.tolist(), strict=True)))
    return summarise(scenarios, names, _outcomes(scenarios, replicates, executor, progress), level)


def by_name(given: str | Iterable[Given] | Mapping[str, Given]) -> dict[str, Given]:
    if isinstance(given, Mapping):
        return dict(given)
    listed = [given] if isinstance(given, str) or callable(given) else given
    found: dict[str, Given] = {}
    for each in listed:  # functions from one factory share a name, so later ones get a number
        name = getattr(each, "__name__", str(each))
        tries = (f"{name} ({k})" if k > 1 else name for k in itertools.count(1))
        found[next(x for x in tries if found.get(x, each) == each)] = each  # type: ignore[assignment]
    return found


def _checked(kind: str, given: dict[str, Given], known: Iterable[str]) -> dict[str, Given]:
    for method in given.values():
        if not callable(method):
            check_choice(kind, method, known)
    return given


def _designs(data: Data | Sequence[Data]) -> list[tuple[dict[str, object], Data]]:
    if isinstance(data, list | tuple):
        return [({"design": k}, design) for k, design in enumerate(data)]
    if (
        isinstance(data, Mapping)
        and data
        and all(isinstance(part, Mapping) for part in data.values())
    ):
        return [({"design": name}, design) for name, design in data.items()]  # type: ignore[misc]
    return [({}, data)]  # type: ignore[list-item]


def _posed(model: Specification, data: Data, seed: int, draws: int) -> Problem:
    rows = model.rows or {}
    if isinstance(data, Mapping) and "y" in rows and "y" not in data:
        count = max(
            (np.asarray(x).shape[:1] for name, x in data.items() if name in rows), default=()
        )
        data = {**data, "y": np.ones((*(count or (0,)), *rows["y"].row_shape))}
    return pose(model, data, seed=seed, draws=draws, pad=False)


def _run_block(block: tuple[Scenario, int, int]) -> Outcomes:
    return block[0].run(*block[1:])


def _outcomes(
    scenarios: list[Scenario], replicates: int, executor: Executor | None, progress: bool | None
) -> list[Outcomes]:
    from tqdm import tqdm  # tqdm.auto warns in a notebook that lacks ipywidgets

    total, blocks = replicates * len(scenarios), []
    for scenario in scenarios:
        size = max(_HELD // sum(value.size for value in scenario.problem.data.values()), 1)
        resampled = any(
            word in name
            for name in scenario.methods
            for word in ("bootstrap", "resampling", "permutation")
        )
        costly = scenario.problem.simulated and scenario.problem.with_few_draws is scenario.problem
        size = min(size, _SLOW_BLOCK) if resampled or costly else size
        size = size if executor is None else min(size, math.ceil(total / _REMOTE_BLOCKS))
        blocks += [(scenario, k, min(k + size, replicates)) for k in range(0, replicates, size)]
    watched = wanted() if progress is None else progress
    parts: dict[Scenario, list[Outcomes]] = {scenario: [] for scenario in scenarios}
    with (
        options(progress=False),
        tqdm(
            total=total,
            unit=" replicates",
            desc="hola: simulating",
            delay=0 if progress else DELAY,
            disable=not watched,
        ) as bar,
    ):
        for (scenario, start, stop), found in zip(
            blocks, map_blocks(_run_block, blocks, executor), strict=True
        ):
            parts[scenario].append(found)
            bar.update(stop - start)
    return [
        {key: concatenate([part.pop(key) for part in found]) for key in list(found[0])}
        for found in parts.values()
    ]

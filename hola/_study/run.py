"""`hola.study`: set out the scenarios, and share their replicates out in blocks."""

import itertools
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hola._declaration.specification import Specification
from hola._errors import HolaError, check_choice, check_count, check_level
from hola._execution.workers import map_blocks
from hola._inference.bootstrap import REPLICATES
from hola._inference.interest import label_coordinates, resolve
from hola._inference.problem import Problem, pose
from hola._inference.records import concatenate
from hola._inference.solve import ESTIMATORS
from hola._inference.statistic import ALTERNATIVES
from hola._study.result import Study, summarise
from hola._study.scenario import CLASSICAL, CLASSICAL_ESTIMATORS, LIKELIHOOD, Scenario

_HELD = 2**20  # simulated values in one block
_SLOW_BLOCK = 100  # replicates in a block, where each needs draws of its own
_REMOTE_BLOCKS = 48


def study(
    model: Specification,
    truth: Any,
    data: Any,
    interest: Any = None,
    value: float | None = None,
    methods: str | Sequence[str] = ("wald", "r", "rstar"),
    estimators: str | Sequence[str] = ("ml",),
    *,
    level: float = 0.95,
    alternative: str = "two-sided",
    replicates: int = 1000,
    seed: int = 0,
    generator: Any = None,
    draws: int = 1000,
    resamples: int = REPLICATES,
    executor: Any = None,
    progress: bool | None = None,
) -> Study:
    """Simulate, and measure the size, power and coverage of tests and the bias of estimators.

    A replicate's data depend on `seed` and its index alone.

    Args:
        truth: the parameters' values, or a list of such dicts.
        data: the fixed entries, or a list of such, or a dict of such by name. Every truth meets
            every data. A model with `rows` needs no "y" here; for others it gives the shape.
        interest: as for `Fit.test`. The default is the first parameter.
        value: the value under test. The default is the true one, which gives the size.
        methods: those of `Fit.test`; "mean" and "median", or as "mean:wald"; "rstar_observed";
            and for the meta-analytic models the keys of `hola.meta.METHODS`, and "wls".
        estimators: "ml", "mean" and "median"; for meta-analysis also "fe", "dl", "eb" and "reml".
        generator: where the data come from, if not from `model`: another `Model`, whose
            parameters `truth` then gives, or a function like a model's `simulate`.
        draws: for a simulated K.
        resamples: for the bootstrap and the permutation tests.
        executor: a `concurrent.futures` executor or a Dask client.
        progress: show a bar. By default it appears on a long run, in a terminal or a notebook.
    """
    if not isinstance(model, Specification):
        raise HolaError(f"model must be a hola.Model, not {type(model).__name__}.")
    check_choice("alternative", alternative, ALTERNATIVES)
    level, replicates = check_level(level), check_count("replicates", replicates, 1)
    methods = _names("method", methods, [*LIKELIHOOD, *CLASSICAL])
    estimators = _names("estimator", estimators, [*ESTIMATORS, *CLASSICAL_ESTIMATORS, "reml"])
    truths = list(truth) if isinstance(truth, list | tuple) else [truth]
    designs = _designs(data)
    if not (truths and designs and (methods or estimators)):
        raise HolaError("A study needs at least one truth, one data and one method or estimator.")
    maker, function = (
        (generator, None) if isinstance(generator, Specification) else (model, generator)
    )

    scenarios, names = [], []
    for (design, given), values in itertools.product(designs, truths):
        problem, source = (_posed(which, given, seed, draws) for which in (model, maker))
        if function is None:
            source.require_expectation("A study")
        labels, theta = (
            label_coordinates(problem.layout, given, None),
            source.layout.pack(values, "truth"),
        )
        asked = problem.layout.names[0] if interest is None else interest
        what = resolve(asked, problem, labels)
        in_source = what if maker is model else resolve(asked, source, source.layout.names)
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
            )
        )
        rows = (
            {"n": len(problem.data["y"][0])}
            if "y" in problem.data and problem.data["y"].ndim > 1
            else {}
        )
        names.append(design | rows | dict(zip(source.layout.names, theta.tolist(), strict=True)))
    return summarise(scenarios, names, _outcomes(scenarios, replicates, executor, progress), level)


def _names(kind: str, given: Any, known: list[str]) -> tuple[str, ...]:
    names = tuple(dict.fromkeys([given] if isinstance(given, str) else given))
    for name in names:
        check_choice(kind, name, known)
    return names


def _designs(data: Any) -> list[tuple[dict[str, Any], Any]]:
    if isinstance(data, list | tuple):
        return [({"design": k}, design) for k, design in enumerate(data)]
    if (
        isinstance(data, Mapping)
        and data
        and all(isinstance(part, Mapping) for part in data.values())
    ):
        return [({"design": name}, design) for name, design in data.items()]
    return [({}, data)]


def _posed(model: Specification, data: Any, seed: int, draws: int) -> Problem:
    rows = model.rows or {}
    if isinstance(data, Mapping) and "y" in rows and "y" not in data:
        count = next((len(x) for name, x in data.items() if name in rows and np.ndim(x)), 0)
        data = {**data, "y": np.ones((count, *rows["y"].row_shape))}
    return pose(model, data, seed=seed, draws=draws, pad=False)


def _run_block(block: tuple[Scenario, int, int]) -> Any:
    return block[0].run(*block[1:])


def _outcomes(
    scenarios: list[Scenario], replicates: int, executor: Any, progress: bool | None
) -> list[Any]:
    from tqdm import tqdm  # tqdm.auto warns in a notebook that lacks ipywidgets

    total, blocks = replicates * len(scenarios), []
    for scenario in scenarios:
        size = max(_HELD // sum(value.size for value in scenario.problem.data.values()), 1)
        resampled = any(
            word in name
            for name in scenario.methods
            for word in ("bootstrap", "resampling", "permutation")
        )
        size = min(size, _SLOW_BLOCK) if resampled or scenario.problem.simulated else size
        size = size if executor is None else min(size, math.ceil(total / _REMOTE_BLOCKS))
        blocks += [(scenario, k, min(k + size, replicates)) for k in range(0, replicates, size)]
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress
    parts: dict[Scenario, list[Any]] = {scenario: [] for scenario in scenarios}
    with tqdm(
        total=total, unit=" replicates", delay=0 if progress else 5, disable=not watched
    ) as bar:
        for (scenario, start, stop), found in zip(
            blocks, map_blocks(_run_block, blocks, executor), strict=True
        ):
            parts[scenario].append(found)
            bar.update(stop - start)
    return [
        {key: concatenate([part.pop(key) for part in found]) for key in list(found[0])}
        for found in parts.values()
    ]

"""The quick pass's side of `hola.pure`: what traced.py gives, with whether it is certain."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._api import traced
from hola._api.traced import FitResult, IntervalResult, Setting, TestResult
from hola._base.branches import choose
from hola._base.status import FAILED, has
from hola._base.types import Array, Arrays, Scalar
from hola._core.interest import Interest
from hola._core.solve import Solver
from hola._internals.first_try import FirstTry
from hola._search.newton import Optimum
from hola._search.quick import maximise_quickly
from hola._statistics import methods
from hola._statistics.quick.answer import Answer, Question, answer
from hola._statistics.quick.asking import PATIENCE
from hola._statistics.quick.profile import Hat

_LEAST = 1000  # members: the quick pass doubles the time to compile


def first_try(function: Callable[..., object], setting: Setting, data: Arrays) -> FirstTry | None:
    """The quick form of one of traced.py's functions, if it has one in this setting."""
    solver = Solver(traced.problem_of(setting, data, np.zeros(1), np.zeros(1, bool)), "ml")
    if setting.estimator != "ml" or not solver.plain:
        return None
    if function is traced.fit_of:
        return FirstTry(functools.partial(_fit, setting), PATIENCE[-1:], _LEAST)
    method = methods.choose_method(solver, setting.method, setting.boundary)
    one_coordinate = isinstance(setting.interest, Interest) and setting.interest.index is not None
    if method.quick is None or not (one_coordinate and solver.adjusts_quickly):
        return None
    if function is traced.test_of:
        return FirstTry(functools.partial(_test, setting, method.quick), PATIENCE, _LEAST)
    if method.formula and setting.alternative == "two-sided":
        return FirstTry(functools.partial(_confint, setting, method.quick), PATIENCE, _LEAST)
    return None


def _maximum(setting: Setting, data: Arrays, most_peaks: int) -> tuple[Optimum, Scalar]:
    size = setting.likelihood.layout.size
    start, data = data.get(traced.START), traced.without_start(data)
    guess = jnp.full(size, np.nan) if start is None else start[0]
    free, everywhere = np.zeros(size, bool), np.array(True)
    arguments = data, guess, free, everywhere, None
    found = maximise_quickly(*arguments, likelihood=setting.likelihood, most_peaks=most_peaks)
    return found, traced.is_valid(setting.likelihood, data) & ~has(found.status, FAILED)


def _fit(setting: Setting, _: Scalar, data: Arrays, seed: Array) -> tuple[FitResult, Array, Array]:
    found, certain = _maximum(setting, data, most_peaks=2)
    layout = setting.likelihood.layout
    params = layout.declared.nested(layout.split(found.theta, data))
    return FitResult(params, found.value, found.status), certain, np.array(True)  # type: ignore[arg-type]


def _asking(
    setting: Setting, rule: int, patience: Scalar, data: Arrays, ends: bool
) -> tuple[Callable[[Scalar, Scalar], Answer], Scalar]:
    """A function of the side and the number, and whether the fit behind it is certain."""
    assert isinstance(setting.interest, Interest)
    likelihood, (found, certain) = setting.likelihood, _maximum(setting, data, 1 if ends else 2)
    held = setting.interest.marks(likelihood.layout.size)[0]

    def ask(side: Scalar, number: Scalar) -> Answer:
        question = Question(held, side, number, np.array(rule), patience)
        given = traced.without_start(data), Hat.of(found), question, None
        return answer(*given, likelihood=likelihood, penalties=(), adjusts=True, ends=ends)

    return ask, certain


def _test(
    setting: Setting, rule: int, patience: Scalar, data: Arrays, seed: Array, value: Array
) -> tuple[TestResult, Array, Array]:
    assert isinstance(setting.interest, Interest)
    ask, fitted = _asking(setting, rule, patience, data, ends=False)
    found, certain, finished = ask(np.zeros(()), value)
    pvalue = methods.pvalue(found.statistic, setting.alternative, 1)
    certain &= fitted & setting.interest.range.contains(value)
    return TestResult(found.statistic, pvalue, found.status), certain, finished  # type: ignore[arg-type]


def _confint(
    setting: Setting, rule: int, patience: Scalar, data: Arrays, seed: Array, cut: Array
) -> tuple[IntervalResult, Array, Array]:
    ask, fitted = _asking(setting, rule, patience, data, ends=True)

    def one_side(state: tuple[Scalar, Answer, Answer]) -> tuple[Scalar, Answer, Answer]:
        """A loop, so that both ends share one program."""
        side, lower, _ = state
        found = ask(side, cut)
        return side + 2, choose(side < 0, found, lower), found

    blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(ask, cut, cut))
    begin: tuple[Scalar, Answer, Answer] = np.array(-1.0), blank, blank
    _, *both = lax.while_loop(lambda state: state[0] < 2, one_side, begin)
    lower, upper = (end.evaluation for end in both)
    ends = IntervalResult(lower.reached, upper.reached, lower.status, upper.status)  # type: ignore[arg-type]
    certain = fitted & both[0].certain & both[1].certain & (cut > 0)
    return ends, certain, both[0].finished & both[1].finished

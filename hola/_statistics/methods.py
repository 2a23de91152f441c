"""The methods by name, when each applies, and their p-values."""

from hola._base.errors import HolaError, check_choice
from hola._base.special import chi2_above, magnitude, normal_below
from hola._base.types import Batch, How
from hola._core.batch import namespace, only
from hola._core.estimate import Estimate
from hola._core.solve import Solver
from hola._declaration.likelihood import Likelihood
from hola._expectation.own import name_of
from hola._statistics import tangent
from hola._statistics.bartlett import BARTLETT
from hola._statistics.evaluation import Evaluation, Method, Rule, evaluation
from hola._statistics.guard import guarded, settled, unguarded
from hola._statistics.own import own_method
from hola._statistics.quick import asking
from hola._statistics.ratio import RATIO
from hola._statistics.rstar import from_ratio
from hola._statistics.score import SCORE
from hola._statistics.wald import WALD
from hola._statistics.wstar import skovgaard

_R = RATIO._replace(quick=Rule.R, first=asking.evaluated)
_RSTAR = Method(
    "rstar",
    guarded,
    skovgaard,
    like_rstar=True,
    formula=from_ratio,
    settle=settled,
    quick=Rule.GUARDED,
    first=asking.evaluated,
)
_UNGUARDED = _RSTAR._replace(
    name="rstar_unguarded", evaluate=unguarded, formula=None, quick=Rule.UNGUARDED
)
_TEM = _RSTAR._replace(
    name="tem", jointly=None, prepare=tangent.prepare, quick=None, can_hold=False
)
# Its formula is r*'s. The fit that it is given makes the difference: see _inference/restricted.py.
RESTRICTED = _RSTAR._replace(name="restricted")
METHODS = {m.name: m for m in (WALD, SCORE, _R, _RSTAR, _UNGUARDED, _TEM, BARTLETT)}
ALTERNATIVES = ("two-sided", "less", "greater")


def choose_method(
    solver: Solver,
    name: How,
    boundary: str,
    known: dict[str, Method] = METHODS,
    labels: tuple[str, ...] = (),
) -> Method:
    if callable(name):
        if not solver.maximises:
            raise HolaError("A statistic of your own needs a fit that maximises a likelihood.")
        return own_method(name, name_of(name, (*known, "bootstrap", "near_optimal")), labels)
    if name is None:
        name = "rstar" if solver.estimator == "ml" else "r" if solver.penalised else "score"
        if name == "rstar" and not solver.problem.likelihood.can_simulate:
            return _R._replace(note=_why_not_rstar(solver.problem.likelihood))
    check_choice("method", name, known)
    check_choice("boundary rule", boundary, ("expected", "observed"))
    if name not in ("wald", "score", "r", "bootstrap") and solver.estimator != "ml":
        raise HolaError(f'method="{name}" adjusts an ML fit, and this is a {solver.estimator} fit.')
    if name in ("r", "bootstrap") and not solver.maximises:
        raise HolaError(
            f"The model declares no {solver.estimator} penalty, so this fit has no likelihood "
            'ratio. Use method="score", or add penalties= to the model.'
        )
    if name == "tem":
        solver.problem.likelihood.require_pivot()
    elif name not in ("wald", "r"):
        solver.problem.require_expectation(f'method="{name}"')
    if name in ("rstar", "restricted") and boundary == "observed":  # the papers' formula
        return known[name]._replace(evaluate=unguarded, formula=None, quick=None, boundary=boundary)
    return known[name] if boundary == "expected" else known[name]._replace(boundary=boundary)


def _why_not_rstar(likelihood: Likelihood) -> str:
    cause = "a distribution that reads 'y'" if likelihood.reads_y else "only a loglik"
    remedy = "loglik= with simulate=" if likelihood.reads_y else "distribution= or simulate="
    tangent = ' With its pivot, method="tem" gives the tangent r*.' * likelihood.has_pivot
    return f"This is plain r, as the model has {cause}. For r*, give it {remedy}.{tangent}"


def joint_test(estimate: Estimate, indices: list[int], method: Method, values: Batch) -> Evaluation:
    """`values` is members × coordinates. The statistic is χ², and its error is that of its root."""
    if (test := method.jointly) is None:
        raise HolaError(f'method="{method.name}" tests one parameter or function, and not several.')
    jointly = lambda values, estimate: test(values, estimate, indices, method)
    return only(estimate.usable, jointly, evaluation(estimate.optimum.status), values, estimate)


def combine_tails(less: Batch, greater: Batch, alternative: str) -> Batch:
    if alternative == "two-sided":
        xp = namespace(less)
        return xp.minimum(2 * xp.minimum(less, greater), 1.0)
    return less if alternative == "less" else greater


def pvalue(statistic: Batch, alternative: str, df: int) -> Batch:
    if df > 1:
        return chi2_above(statistic, df)
    if alternative == "two-sided":
        return 2 * normal_below(-magnitude(statistic))
    return normal_below(statistic if alternative == "less" else -statistic)

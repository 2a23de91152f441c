"""Free and constrained fits, by whichever search suits the estimator and the model."""

import dataclasses
from collections.abc import Hashable
from typing import Self

import numpy as np

from hola._base.effort import Effort
from hola._base.status import Status, any_has, has
from hola._base.streams import Purpose
from hola._base.types import Array, Arrays, Batch, Matrix, Scalar, Vector
from hola._core import bias
from hola._core.batch import choose, only, overwrite, shared_or
from hola._core.implicit import with_derivatives
from hola._core.interest import FIRST, Interest
from hola._core.matrices import without
from hola._core.problem import Problem
from hola._core.tilting import by_tilting
from hola._declaration.edges import STIFFNESS, STIFFNESSES
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import ROUGH, Traced
from hola._expectation.own import Own, OwnEstimator
from hola._expectation.parts import Likelihood as Parts
from hola._search.first_order import LBFGS
from hola._search.lagrangian import Constrained, Goal, maximise_subject_to
from hola._search.maximise import Penalties, Penalty, Tilt, come_closer, criterion, maximise
from hola._search.newton import Objective, Optimum, Point, derivatives
from hola._search.quick import maximise_quickly

_SPARE_STARTS = 32
_LARGE = 50  # parameters, above which a Hessian at every step costs more than L-BFGS's extra steps
_NEAR_THE_PEAK, _AT_THE_PEAK = 1e-3, 1e-8  # in `Solver.roughly`
_NO_GOAL = Goal(np.zeros(1), np.ones(1), FIRST)


@dataclasses.dataclass(frozen=True)
class Solver:
    problem: Problem
    estimator: str
    draws: int = 0  # for a simulated K in an adjustment or a penalty
    anchor: Batch | None = None  # where a penalty's draws are made
    repeat: int = 0  # other draws, to measure the Monte Carlo error
    starts: Batch | None = None  # members × `spare_starts` × parameters
    everywhere: bool = True  # or else a search climbs from its guess alone
    roughly: float = 0.0  # a squared step in standard errors: it takes that unseen, and ends

    @property
    def own(self) -> Own | None:
        return self.estimator.own if isinstance(self.estimator, OwnEstimator) else None

    @property
    def penalised(self) -> bool:
        if self.own:
            return self.own.shape == ()
        return self.estimator in self.problem.likelihood.penalty_names

    @property
    def maximises(self) -> bool:
        return self.estimator == "ml" or self.penalised

    @property
    def spare_starts(self) -> int:
        """How many more starts a search can be given. A scan of the profile needs none."""
        return _SPARE_STARTS if self.penalised and self.problem.likelihood.scanned is None else 0

    @property
    def quick(self) -> bool:
        """Whether the quick pass goes first. Under a trace, `vmap` decides: see first_try.py."""
        return not self.problem.traced and self.plain

    @property
    def plain(self) -> bool:
        """Whether it is what the quick pass is for: few data and parameters, in simple ranges."""
        problem, layout = self.problem, self.problem.layout
        plain = not (problem.optimizer or layout.regions) and problem.held is None
        plain &= problem.likelihood.integration in (None, "exact") and STIFFNESS not in problem.data
        plain &= not problem.likelihood.has_a_solver
        exact = self.estimator == "ml" or self.penalised and not self.own and not problem.simulated
        return plain and exact and layout.size <= _LARGE

    @property
    def adjusts_quickly(self) -> bool:
        """Whether the quick pass can give r* too, which takes K in closed form."""
        likelihood = self.problem.likelihood
        return self.estimator == "ml" and likelihood.closed_form and not likelihood.summed

    @property
    def penalties(self) -> Penalties:
        return self.own or (self.problem.likelihood.penalties if self.penalised else ())

    def take(self, members: np.ndarray) -> Self:
        anchor, starts = (
            None if x is None else shared_or(x, members) for x in (self.anchor, self.starts)
        )
        problem = self.problem.take(members)
        care = self.everywhere, self.roughly
        return type(self)(problem, self.estimator, self.draws, anchor, self.repeat, starts, *care)

    def solve(self, guess: Batch, fixed: Batch, settled: Batch | None = None) -> Optimum:
        """The fit with the `fixed` coordinates held at `guess`. NaN in `guess` is no guess.

        `settled` is the guess on the face of a neighbouring fit: see `Layout.settled`.
        """
        if not self.maximises:
            return self._adjusted_score(guess, fixed, _NO_GOAL, None)
        if self.problem.alone or not (self.problem.in_tiles and self.quick):
            return self._carefully(guess, fixed, settled)
        guess = np.broadcast_to(guess, (max(self.problem.count, len(guess)), guess.shape[1]))
        arguments = guess, fixed, np.array([self.everywhere]), self.penalty(guess)
        found = self.problem.run(maximise_quickly, *arguments, effort=Effort.TILED, **self._static)
        uncertain = has(found.status, Status.NOT_CONVERGED)
        fixed = np.broadcast_to(fixed, guess.shape)
        return only(uncertain, Solver._carefully, found, self, guess, fixed, merge=overwrite)

    def evaluated(self, theta: Batch) -> Point:
        """The criterion there: by the careful search, unless a batch may never compile that."""
        if self.problem.in_tiles and self.quick and self.estimator == "ml":
            return Point(theta, *self.problem.run(observed, theta, effort=Effort.LEAST))
        held = dataclasses.replace(self, everywhere=False)
        return Point(*held.solve(theta, np.ones((1, theta.shape[1]), bool))[:4])

    def _carefully(
        self, guess: Batch, fixed: Batch, settled: Batch | None = None, tilt: Tilt | None = None
    ) -> Optimum:
        if self.problem.likelihood.has_a_solver and not self.problem.traced:
            return self._sparing_the_solver(guess, fixed, tilt)
        if STIFFNESS not in self.problem.data:
            return self._climbed(guess, fixed, settled, tilt)
        edged = np.asarray(self.problem.edged)

        def pulled(stiffness: float, guess: Batch, everywhere: bool) -> Optimum:
            problem = self.problem.with_entry(STIFFNESS, stiffness * edged)
            solver = dataclasses.replace(self, problem=problem, everywhere=everywhere, roughly=0.0)
            return solver._climbed(guess, fixed, None, tilt)

        found = pulled(STIFFNESSES[0], guess, self.everywhere)
        for stiffness in STIFFNESSES[1:] if edged.any() else ():
            found = choose(edged, pulled(stiffness, found.theta, False), found)
        return found

    def _sparing_the_solver(self, guess: Batch, fixed: Batch, tilt: Tilt | None) -> Optimum:
        """The climbs do without its second derivatives, which only the last steps need."""
        rough, exact = (self.problem.with_entry(ROUGH, x) for x in (1.0, 0.0))
        climber = dataclasses.replace(self, problem=rough, roughly=self.roughly or _NEAR_THE_PEAK)
        first = climber._climbed(guess, fixed, None, tilt)
        if self.roughly:
            return first
        last = dataclasses.replace(self, problem=exact, everywhere=False, roughly=_AT_THE_PEAK)
        found = last._climbed(first.theta, fixed, None, tilt)._replace(rival=first.rival)
        # The error of a difference would hide that.
        return choose(has(first.status, Status.SINGULAR_INFORMATION), first, found)

    def _climbed(
        self, guess: Batch, fixed: Batch, settled: Batch | None, tilt: Tilt | None
    ) -> Optimum:
        problem, size = self.problem, self.problem.layout.size
        optimizer = problem.optimizer or (LBFGS if size > _LARGE else None)
        # A kernel is given the same kinds of argument every time, so that it is compiled once.
        if problem.traced or not problem.layout.regions:
            settled = None
        elif settled is None:
            settled = np.full((1, size), np.nan)
        if problem.tilts and tilt is None:
            tilt = Tilt(np.zeros((1, size)), np.zeros((1, size)), np.zeros((1, size, size)))
        if (dropped := problem.dropped) is not None:
            guess, fixed = np.where(dropped, np.asarray(problem.held), guess), fixed | dropped
        roughly = np.array([self.roughly]) if problem.tilts and not problem.layout.regions else None
        arguments = guess, fixed, np.array([self.everywhere]), self.penalty(guess)
        found = problem.search(
            maximise, *arguments, settled, tilt, roughly, optimizer=optimizer, **self._static
        )
        return self._less(found)

    def _less(self, found: Optimum) -> Optimum:
        """As if the coordinates that the problem holds were apart from the rest."""
        if (dropped := self.problem.dropped) is None:
            return found
        information = without(dropped, found.information)
        return found._replace(gradient=found.gradient * ~dropped, information=information)

    def tilted(self, guess: Batch, tilt: Tilt, everywhere: bool) -> Optimum:
        """The free fit with the `tilt` added, which is taken out of its value and derivatives."""
        solver = dataclasses.replace(self, everywhere=everywhere)
        found = solver._carefully(guess, np.zeros((1, guess.shape[1]), bool), None, tilt)
        value, slope, bend = tilt.at(found.theta)
        return found._replace(
            value=found.value - value,
            gradient=found.gradient - slope,
            information=found.information - bend,
        )

    def persist(self, guess: Batch, fixed: Batch) -> Optimum:
        """As `solve`; but where Newton's method stalls, it tries again after L-BFGS."""
        found = self.solve(guess, fixed)
        if not self.problem.traced and not any_has(found.status, Status.NOT_CONVERGED):
            return found
        # Where quadrature or a solver stalls, it is too rough for any search.
        likelihood = self.problem.likelihood
        if not self.maximises or likelihood.integration == "quadrature" or likelihood.has_a_solver:
            return found

        def rescue(solver: Solver, stalled: Optimum, fixed: Batch) -> Optimum:
            penalty = solver.penalty(stalled.theta)
            nearer = solver.problem.search(
                come_closer, stalled.theta, fixed, penalty, **solver._static
            )
            again = solver.solve(nearer, fixed)
            mended = ~has(again.status, Status.NOT_CONVERGED) & (again.value > stalled.value - 1e-6)
            return choose(mended, again, stalled)

        stalled = has(found.status, Status.NOT_CONVERGED) & (found.value > -np.inf)
        return only(stalled, rescue, found, self, found, np.broadcast_to(fixed, found.theta.shape))

    def subject_to(
        self,
        interest: Interest,
        guess: Batch,
        value: Batch,
        scale: Batch,
        step: Batch | None = None,
    ) -> Constrained:
        """The fit where a function of the parameters has a given value.

        With `step`, a move of one standard error from `guess`, it also looks past a pole.
        """
        problem, arguments = self.problem, (interest, guess, value, scale, step)
        if problem.tilts and self.maximises and not self.spare_starts:
            found, certain = by_tilting(self, *arguments)
            return only(~certain, Solver._subject_to, found, self, *arguments)
        return self._subject_to(*arguments)

    def _subject_to(
        self, interest: Interest, guess: Batch, value: Batch, scale: Batch, step: Batch | None
    ) -> Constrained:
        goal, function = interest.goal(value, scale), interest.function
        if self.maximises:
            step = guess * np.nan if step is None else step
            if (held := self.problem.dropped) is not None:
                guess = np.where(held, np.asarray(self.problem.held), guess)
            arguments = guess, goal, step, np.array([self.everywhere]), self.penalty(guess), held
            meeting = self.problem.search(
                maximise_subject_to, *arguments, function=function, **self._static
            )
            if held is None:
                return meeting
            return meeting._replace(
                optimum=self._less(meeting.optimum), normal=meeting.normal * ~held
            )
        found = self._adjusted_score(guess, np.zeros((1, guess.shape[1]), bool), goal, function)
        reached, normal = interest.at(self.problem, found.theta)
        return Constrained(found, normal, reached * np.nan, reached)

    def differentiable(self, found: Optimum, fixed: Batch, held_at: Batch) -> Optimum:
        """A solution, which under a trace now moves with the data and with what is held."""
        if not self.problem.traced:
            return found
        return self._moving(Constrained.by_nothing(found), fixed, held_at, _NO_GOAL, None).optimum

    def differentiable_subject_to(
        self, found: Constrained, interest: Interest, value: Batch
    ) -> Constrained:
        if not self.problem.traced:
            return found
        theta, goal = found.optimum.theta, interest.goal(value, _NO_GOAL.scale)
        return self._moving(found, np.zeros(theta.shape, bool), theta, goal, interest.function)

    def _moving(
        self, found: Constrained, fixed: Batch, held_at: Batch, goal: Goal, function: Traced | None
    ) -> Constrained:
        penalty = self.penalty(found.optimum.theta)
        adjusted = None if self.maximises else str(self.estimator)
        return self.problem.run(
            _moving,
            found,
            fixed,
            held_at,
            goal,
            penalty,
            effort=Effort.MOST,
            adjusted=adjusted,
            function=function,
            **self._static,
        )

    @property
    def _static(self) -> dict[str, Hashable]:
        return {"penalties": self.penalties, "draws": self.draws}

    def penalty(self, guess: Batch) -> Penalty | None:
        if self.estimator == "ml":
            return None
        declared = self.problem.likelihood.penalty_names
        weights = np.array([[name == self.estimator for name in declared]])
        none = np.full((1, self.spare_starts, guess.shape[1]), np.nan)
        anchor, starts = guess if self.anchor is None else self.anchor, self.starts
        return Penalty(weights, anchor, self._stream(), none if starts is None else starts)

    def less_biased(self, guess: Batch, fixed: Batch) -> Optimum:
        """For a solver by maximum likelihood: the fit with mean bias reduction instead."""
        return self._adjusted_score(guess, fixed, _NO_GOAL, None)

    def _adjusted_score(
        self, guess: Batch, fixed: Batch, goal: Goal, function: Traced | None
    ) -> Optimum:
        return self.problem.search(
            bias.solve_adjusted_score,
            *(guess, fixed, goal, self._stream()),
            median=self.estimator == "median",
            draws=self.draws,
            function=function,
            own=self.own,
        )

    def _stream(self) -> Batch:
        return self.problem.stream(Purpose.EXPECTATION, self.repeat)


def observed(
    data: Arrays, theta: Vector, *, likelihood: Likelihood
) -> tuple[Scalar, Vector, Matrix]:
    return derivatives(lambda x: likelihood.loglik(x, data))(theta)


def _moving(
    data: Arrays,
    found: Constrained,
    fixed: Vector,
    held_at: Vector,
    goal: Goal,
    penalty: Penalty | None,
    *,
    likelihood: Likelihood,
    adjusted: str | None,
    function: Traced[Array] | None,
    penalties: Penalties,
    draws: int,
) -> Constrained:
    def objective(data: Arrays, penalty: Penalty | None) -> Objective:
        if adjusted is None or penalty is None:
            return derivatives(criterion(likelihood, data, penalty, penalties, draws))
        own = penalties if isinstance(penalties, Own) else None
        parts = lambda theta: Parts(data, penalty.stream, theta, likelihood, draws)
        return lambda theta: bias.adjusted_score(parts(theta), theta, adjusted == "median", own)

    inputs = data, held_at, goal, penalty
    layout, maximises = likelihood.layout, adjusted is None
    return with_derivatives(objective, layout, maximises, function, found, fixed, inputs)  # type: ignore[arg-type]

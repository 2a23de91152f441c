"""`Model`: the friendly layer above a specification."""

import dataclasses
import importlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from hola._api.check import Check
from hola._api.fit import Fit
from hola._api.profile_plots import plot_deviances
from hola._base.display import Shown, Summary
from hola._base.errors import HolaError, check_count, quoted
from hola._base.status import FAILED, UNSOUND, Status, any_has, has, warn_if_unsound
from hola._base.streams import Purpose
from hola._base.types import Array, Arrays, Estimator, Executor, Numbers
from hola._core.estimate import Estimate
from hola._core.estimators import named
from hola._declaration.data import Data
from hola._declaration.specification import Specification
from hola._execution.bundled import bundled_name, is_ours
from hola._execution.progress import doing
from hola._expectation.jackknife import BINS
from hola._expectation.parts import Blocks, Likelihood
from hola._inference import model_checks
from hola._inference.draws import estimate_with_enough_draws as estimate
from hola._inference.failure import advice_on_a_stall, explain_failure
from hola._inference.fixed_start_weights import ByName, Given, Weights
from hola._inference.gradient_check import check_gradient
from hola._inference.head_start import head_start
from hola._inference.labels import Labels, label_coordinates
from hola._inference.latent import check_structure
from hola._inference.posing import pose
from hola._inference.rescues import rescued
from hola._inference.sharing import estimated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Model(Specification, Shown):
    """A statistical model, written once; every statistic comes from it by autodiff.

    Args:
        params: each parameter's range, such as `{"beta": hola.real()}`. It may be any pytree of
            ranges. `p` is then that tree, and a parameter's name is its path, such as "pk.ka".
        distribution: `(p, d) ->` one of hola's families, or any object with `log_prob` and
            `sample`, for the response `d["y"]`.
        loglik: `(p, d) ->` a scalar, or one term per independent unit.
        simulate: `(key, p, d) ->` a dict of the entries of `d` that it redraws.
        start: `(d) ->` a dict of starting values, or a list of such dicts.
        penalties: under "mean" and "median", `(p, d, information) ->` a term to add to the
            log-likelihood, whose gradient is that bias adjustment. `information` is optional.
        rows: the data entries, each with one row per unit: their ranges and the shape of a row.
            With it, bad data get errors that name the row.
        outcomes: `(k, d) ->` like `simulate`, each unit's kth possible outcome, or NaN if it has no
            more. If they are few, a sum over them replaces simulation.
        pivot: `(p, d) ->` an array like `y`, whose distribution is free of the parameters, for
            `method="tem"`. A continuous family has its own.
        latent: `(p, d) ->` a dict of `Normal` or `MultivariateNormal` effects. The other functions
            then find them in `p`, and describe the response given them. hola integrates them out.
        integration: "exact", "quadrature" or "laplace". The default is the first that applies.

    >>> import hola
    >>> model = hola.Model(
    ...     {"rate": hola.positive()}, distribution=lambda p, d: hola.Exponential(p["rate"])
    ... )
    >>> fit = model.fit({"y": [0.3, 1.9, 0.6, 2.4, 0.8]})
    >>> print(round(fit.test("rate", 2.0).pvalue, 4))
    0.0152
    """

    def fit(
        self,
        data: Data,
        estimator: Estimator = "ml",
        seed: int = 0,
        draws: int | None = None,
        *,
        optimizer: Hashable = None,
        labels: Labels = None,
        start: ByName = None,
        fixed: ByName = None,
        weights: Weights = None,
        integration: str | None = None,
    ) -> Fit:
        """Fit one data set, given as a mapping or a data frame.

        Args:
            estimator: "ml"; "mean" or "median" for bias reduction; or for a normal model "reml".
                One of your own is a JAX function of a `Likelihood` and θ. It returns a penalty to
                add to the log-likelihood, or a vector to add to the score.
            seed: names the draws of a simulated K and of the bootstrap.
            draws: fixes the draws of a simulated K. By default they grow as needed.
            optimizer: an optax optimiser to run before Newton's method.
            labels: names for the coordinates of vector parameters.
            start: values by name or label, to search from before the model's own starts.
            fixed: values by name or label, which are not estimated.
            weights: how often each unit was seen, or the name of the entry that says so.
            integration: for latent effects, in place of the model's own choice.

        >>> model = hola.models.meta_analysis.model
        >>> data = {"y": [0.9, 0.1, 0.6, 1.9], "v": [0.1, 0.2, 0.1, 0.3]}
        >>> print(round(model.fit(data).params["beta"], 3))
        0.781
        """
        problem = pose(
            self._integrating(integration),
            data,
            seed=seed,
            draws=draws,
            optimizer=optimizer,
            estimator=estimator,
            given=Given(start, fixed, weights, labels),
        )
        names = label_coordinates(problem.likelihood, data, labels)
        estimator = named(estimator, problem.likelihood, names, problem.units)
        with doing("fitting"), head_start(problem, estimator):
            found = rescued(estimate(problem, estimator))
        if has(found.optimum.status[0], FAILED):
            explain_failure(problem)
        return _checked_fit(found, True, names)

    def fit_many(
        self,
        data: Data,
        over: str | Iterable[str] = "y",
        estimator: Estimator = "ml",
        seed: int = 0,
        draws: int | None = None,
        *,
        mask: Array | None = None,
        optimizer: Hashable = None,
        labels: Labels = None,
        executor: Executor | None = None,
        start: ByName = None,
        fixed: ByName = None,
        weights: Weights = None,
        integration: str | None = None,
    ) -> Fit:
        """Fit a batch of data sets. One that fails gets a status, and the others go on.

        Args:
            over: the entries with a leading batch axis. The others are shared.
            mask: data sets × units, false where a data set has no such unit.
            executor: a `concurrent.futures` executor or a Dask client, to share out the fits,
                and then their tests and intervals for as long as it is open.
            start, fixed, weights: as for `fit`. Each value may have a leading batch axis.

        >>> data = {"y": [[1, 0, 2], [4, 1, 7]], "v": [1, 1, 1]}
        >>> print(hola.models.meta_analysis.model.fit_many(data).params["tau2"].round(3))
        [0. 5.]
        """
        names = [over] if isinstance(over, str) else list(over)
        if not names:
            raise HolaError("over must name at least one entry of the data.")
        problem = pose(
            self._integrating(integration),
            data,
            over=names,
            mask=mask,
            seed=seed,
            draws=draws,
            optimizer=optimizer,
            estimator=estimator,
            given=Given(start, fixed, weights, labels),
        )
        texts = label_coordinates(problem.likelihood, data, labels)
        with doing("fitting"):
            found = estimated(
                problem, named(estimator, problem.likelihood, texts, problem.units), executor
            )
            found = rescued(found)
        model_checks.check_mask(found)
        return _checked_fit(found, False, texts)

    def likelihood(
        self,
        data: Data,
        seed: int = 0,
        draws: int = 10_000,
        *,
        labels: Labels = None,
        weights: Weights = None,
    ) -> Likelihood:
        """The log-likelihood of these data, its derivatives and their expectations.

        `seed` and `draws` are for a model whose expectations must be simulated.

        >>> model, data = hola.models.meta_analysis.model, {"y": [1, 0, 3, 2], "v": [0.5] * 4}
        >>> print(model.likelihood(data).loglik(model.fit(data).theta).round(5))
        -6.12204
        """
        given = Given(weights=weights, labels=labels)
        problem = pose(self, data, seed=seed, draws=draws, estimator="ml", given=given)
        return Likelihood(
            {name: entry[0] for name, entry in problem.data.items()},
            problem.stream(Purpose.EXPECTATION)[0],
            Blocks(np.array(problem.first_rounds), np.full(BINS, 1 / BINS)),
            problem.likelihood,
            problem.draws or draws,
            problem.block,
            label_coordinates(problem.likelihood, data, labels),
            problem.units,
        )

    def _integrating(self, integration: str | None) -> "Model":
        return self if integration is None else dataclasses.replace(self, integration=integration)

    def frozen(self) -> "Model":
        """This model for a loop: traced once for each shape of data, and not at every fit.

        A fit first traces the model's functions, to learn whether anything that they read has
        changed. That takes longer than a small compiled fit. A frozen model does not look again.

        >>> import hola
        >>> model = hola.models.meta_analysis.model.frozen()
        >>> fits = [model.fit({"y": [0.1, 0.5, y], "v": [1, 1, 1]}) for y in (0.3, 0.9)]
        >>> [round(float(fit.params["beta"]), 3) for fit in fits]
        [0.3, 0.5]
        """
        copy = dataclasses.replace(self)
        vars(copy).update(_original=vars(self).get("_original", self), _kept={})
        return copy

    def check(
        self,
        data: Data,
        params: Mapping[str, Numbers] | None = None,
        *,
        draws: int = 10_000,
        seed: int = 0,
    ) -> Check:
        """Do the simulator and the log-likelihood agree, at `params` or at the ML estimate?

        >>> model = hola.models.meta_analysis.model
        >>> data = {"y": [0.9, 0.1, 0.6, 1.9], "v": [0.1, 0.2, 0.1, 0.3]}
        >>> model.check(data, draws=1000).ok
        True
        """
        problem = pose(self, data, seed=seed)
        if not problem.likelihood.reads_y:
            problem.require_expectation("check()")
        if params is None:
            fit = self.fit(data)
            if has(fit.status, UNSOUND):
                raise HolaError(f"The fit is not sound ({fit.status}): pass params= to check at.")
            params = fit.params
        theta, draws = problem.layout.pack(params, "params")[None], check_count("draws", draws, 400)
        labels = label_coordinates(problem.likelihood, data, None)
        return Check(labels, draws, model_checks.discrepancies(problem, theta, draws))

    def plot_profiles(
        self,
        data: Data,
        interest: str | Callable[[Arrays], Numbers],
        *,
        level: float = 0.95,
        ax: "Axes | None" = None,
        labels: Labels = None,
    ) -> "Axes":
        """Overlay the ML profile of `interest` and those under each penalty, with the cut-off.

        >>> model = hola.models.meta_analysis.model
        >>> data = {"y": [0.9, 0.1, 0.6, 1.9], "v": [0.1, 0.2, 0.1, 0.3]}
        >>> ax = model.plot_profiles(data, "tau2")
        """
        fits = [self.fit(data, name, labels=labels) for name in ("ml", *(self.penalties or ()))]
        ends = np.array([tuple(fit.confint(interest, 1 - (1 - level) / 3, "r")) for fit in fits])
        own = fits[0].profile(interest).values
        values = np.r_[own, ends[np.isfinite(ends)]]
        grid = np.linspace(values.min(), values.max(), 301)
        return plot_deviances([fit.profile(interest, grid) for fit in fits], ax, level)

    def _table(self) -> Summary:
        rows = [[name, str(declared)] for name, declared in self.ranges.by_path.items()]
        title = f"{bundled_name(self) or 'Model'}, given by {', '.join(self._functions())}"
        return Summary.of(title, ["parameter", "range"], rows, left=2)

    def __reduce__(self) -> tuple[object, ...]:
        if original := vars(self).get("_original"):
            return Model.frozen, (original,)
        if name := bundled_name(self):
            return _bundled, (name,)
        import cloudpickle

        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        plain = {k: dict(v) or None if isinstance(v, Mapping) else v for k, v in values.items()}
        return _unpickled, (type(self), cloudpickle.dumps(plain))


def _bundled(name: str) -> Model:
    return importlib.import_module(name).model


def _unpickled(kind: type[Model], content: bytes) -> Model:
    import cloudpickle

    return kind(**cloudpickle.loads(content))


def _checked_fit(found: Estimate, single: bool, labels: tuple[str, ...]) -> Fit:
    model_checks.check_agreement(found)
    model_checks.check_weights(found)
    if not is_ours(found.problem.model):
        check_gradient(found)
        check_structure(found)
    fit = Fit(found, single, labels)
    if any_has(statuses := fit._statuses, UNSOUND):
        sets = " and ".join(f"({quoted(x)})" for x in fit.unidentified) if single else ""
        named = f"The data do not settle {sets}. All else has its usual tests." * bool(sets)
        if single and has(statuses[0], Status.NOT_CONVERGED):
            named = advice_on_a_stall(found.solver, labels)
        warn_if_unsound("The fit", statuses, named)
    return fit

"""What happened to a fit, a test or an interval end, and what to do about it."""

import enum
import functools

import numpy as np

from hola._base.errors import warn
from hola._base.types import Array


class Status(enum.IntFlag):
    """Flags that combine. A batch holds them as integers: `fit.status & Status.BOUNDARY`."""

    OK = 0
    BOUNDARY = enum.auto()
    UNBOUNDED = enum.auto()
    NOT_MONOTONE = enum.auto()
    NOT_CONVERGED = enum.auto()
    INFINITE_ESTIMATE = enum.auto()
    SINGULAR_INFORMATION = enum.auto()
    INVALID_DATA = enum.auto()
    OUT_OF_RANGE = enum.auto()
    LOCAL_MAXIMUM = enum.auto()
    NO_ADJUSTMENT = enum.auto()
    SIMULATOR_MISMATCH = enum.auto()
    MONTE_CARLO_CAP = enum.auto()
    REPLICATES_FAILED = enum.auto()
    ERRATIC = enum.auto()
    GUARDED = enum.auto()
    LARGE_ADJUSTMENT = enum.auto()
    ALL_REJECTED = enum.auto()
    OWN_BOUND = enum.auto()
    LAPLACE_ERROR = enum.auto()
    UNDEFINED_STATISTIC = enum.auto()
    SEVERAL_PEAKS = enum.auto()
    QUADRATURE_ERROR = enum.auto()
    NOT_ESTIMABLE = enum.auto()
    INCOMPLETE = enum.auto()
    HELD = enum.auto()

    @functools.cache
    def __str__(self) -> str:
        return ", ".join(str(flag.name).lower().replace("_", " ") for flag in self) or "ok"

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)

    @property
    def sound(self) -> bool:
        """Whether the numbers can be used as they stand."""
        return not self & UNSOUND

    @property
    def advice(self) -> str:
        """What each flag means, and what to do."""
        return " ".join(_ADVICE[flag] for flag in self)


_SOUND = Status.BOUNDARY | Status.UNBOUNDED | Status.NOT_MONOTONE | Status.GUARDED
UNSOUND = int(~(_SOUND | Status.INCOMPLETE | Status.HELD))
# With any of these there is no number to report.
FAILED = int(Status.NOT_CONVERGED | Status.INVALID_DATA | Status.OUT_OF_RANGE)

_ADVICE = {
    Status.BOUNDARY: "A parameter is on a bound of its range, so standard errors and r* use "
    "expected information.",
    Status.UNBOUNDED: "No value on this side is rejected: the interval runs to the end of its "
    "range.",
    Status.NOT_MONOTONE: "The statistic is not monotone; the interval is the hull of the "
    "accepted values, and `pieces` leaves out its gaps.",
    Status.NOT_CONVERGED: "The search did not converge.",
    Status.INFINITE_ESTIMATE: "An estimate is infinite. The default's tests and intervals hold, "
    "and a mean or median fit has finite estimates.",
    Status.SINGULAR_INFORMATION: "The information is singular: the data do not identify every "
    "parameter.",
    Status.INVALID_DATA: "The data are not valid for the model. Fit them alone to see why.",
    Status.OUT_OF_RANGE: "No parameter gives the function of interest this value.",
    Status.LOCAL_MAXIMUM: "A constrained fit beat the fit, which was only a local maximum. This "
    "result uses the better one, and the fit's own estimates do not. Fit again with "
    "start=result.better_start.",
    Status.NO_ADJUSTMENT: "The higher-order adjustment is undefined here, so this is plain r. "
    "The default takes another method, unless the model has a solver.",
    Status.SIMULATOR_MISMATCH: "The simulator and the log-likelihood disagree, so the result is "
    "wrong. Run model.check(data).",
    Status.MONTE_CARLO_CAP: "The Monte Carlo error is above its target at the cap on draws. Pass "
    "a larger draws=.",
    Status.REPLICATES_FAILED: "Over 1% of the bootstrap replicates failed and were left out.",
    Status.ERRATIC: "The unguarded r* has a spike near this value, so its p-value is too small. "
    "Use the default r*.",
    Status.GUARDED: "The formula for r* jumps or turns back near here, so the guard has moved it "
    "towards 0.",
    Status.LARGE_ADJUSTMENT: "The statistic is too far from r to be trusted, as happens with many "
    "nuisance parameters. The default takes another method, unless the model has a solver.",
    Status.UNDEFINED_STATISTIC: "The method's function gave no finite number here. Call it plainly "
    "on model.likelihood(data), fit.theta and fit.constrained(...).theta to see why.",
    Status.OWN_BOUND: "The estimate is on its own bound, and the likelihood has no maximum past "
    "it. So r* is rough: usually too cautious, but after no events a limit is far too short. The "
    "default allows for that, except in a model with a covariance matrix.",
    Status.LAPLACE_ERROR: "Laplace's method is rough for these data, in which each latent effect "
    "has little information. Exact integration may move an estimate by over a quarter of its "
    "standard error: fit.laplace_error says how far. If the effects fall into independent groups "
    'of one or two, fit with integration="quadrature".',
    Status.SEVERAL_PEAKS: "The starts met so many peaks that a higher one may have been missed. "
    "Narrow the range of the parameter that has them, such as a frequency, or give the model a "
    "start with hola.scan over it.",
    Status.QUADRATURE_ERROR: "Even with its most nodes the quadrature is rough here, as it can be "
    "with huge variances, or a likelihood that jumps with an effect. The numbers are approximate.",
    Status.NOT_ESTIMABLE: "The data say nothing of this value, as when it involves a combination "
    "of levels that has no rows.",
    Status.INCOMPLETE: "Some of this response's values are missing, and it was fitted to the rest.",
    Status.HELD: "The data say nothing in some direction, which does not concern this result. It "
    "was held, and fit.unidentified names its parameters.",
    Status.ALL_REJECTED: "Every value in the range is rejected, so the interval has shrunk to a "
    'bound. The data are surprising under the model. For a limit all the same, use method="r".',
}


def flag(condition: Array | np.bool_ | bool, status: Status) -> Array:
    """`status` where `condition` holds and 0 elsewhere, for NumPy and JAX arrays alike."""
    return condition * status._value_  # type: ignore[return-value]


def has(status: Array | int, flags: int) -> Array:
    plain = int(status) if type(status) is Status else status  # an enum's & is slow
    return (plain & int(flags)) != 0  # type: ignore[return-value]


def any_has(status: Array | int, flags: int) -> bool:
    """Whether any member does. It is asked often, and is not for traced code."""
    status = np.asarray(status)
    raised = status.item() if status.size == 1 else int(np.bitwise_or.reduce(status, axis=None))
    return bool(raised & int(flags))


def count_flags(status: Array) -> dict[str, int]:
    counts = {str(f): int(np.count_nonzero(has(status, f))) for f in Status}
    counts = {"ok": int(np.count_nonzero(status == 0)), **counts}
    return {name: count for name, count in counts.items() if count}


def warn_if_unsound(what: str, status: Array, more: str = "") -> None:
    """Warn once, with advice, if any of an array of statuses is not sound.

    >>> hola.toolkit.warn_if_unsound("The fit", np.array([hola.Status.BOUNDARY]))
    """
    if any_has(status, UNSOUND):
        unsound = status & UNSOUND
        flags = Status(int(np.bitwise_or.reduce(unsound, axis=None)))
        share = f" in {np.count_nonzero(unsound)} of {status.size}" if status.size > 1 else ""
        warn(f"{what}{share}: {flags}. {flags.advice} {more}".rstrip())

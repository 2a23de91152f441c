"""Whether the gradient that autodiff gives is the slope of the log-likelihood's values.

It is not where a root is found by comparisons, as in a bisection, or where a rule of the user's is
wrong. The search then stops at the root of a false gradient, and seems to have converged.
"""

import numpy as np

from hola._base.errors import HolaError, quoted
from hola._base.status import Status
from hola._core.estimate import Estimate

# In standard errors. A false gradient misses by the same at both steps, and noise does not.
_STEPS = np.array([1e-2, 1e-3])
_MISS = 0.05  # of the slope, in those units. A quadrature's own error is far less


@np.errstate(all="ignore")
def check_gradient(estimate: Estimate) -> None:
    """Once for each likelihood, at the first regular estimate, and with the fit's own kernel."""
    problem, known = estimate.problem, vars(estimate.problem.likelihood)
    if problem.likelihood.effects or "gradient_checked" in known:
        return
    members = np.flatnonzero(estimate.optimum.status <= int(Status.BOUNDARY))[:1]
    if not members.size or not estimate.solver.maximises or np.any(problem.edged):
        return
    hat, layout = estimate.take(members).optimum, problem.layout
    errors = hat.information[0].diagonal() ** -0.5
    room = np.minimum(hat.theta[0] - layout.lower, layout.upper - hat.theta[0])
    if not (axes := np.flatnonzero((room > errors / 10) & ~layout.in_region)).size:
        return
    moves = np.multiply.outer(np.outer([1, -1], _STEPS), np.diag(errors)[axes])
    points = hat.theta + moves.reshape(-1, layout.size)
    found = estimate.solver.take(members.repeat(len(points))).evaluated(points)
    above, below = found.value.reshape(moves.shape[:-1])
    wide, narrow = (above - below) / (2 * _STEPS[:, None]) - (hat.gradient[0] * errors)[axes]
    if (wrong := (np.abs(narrow) > _MISS) & (np.abs(wide - narrow) < np.abs(narrow) / 10)).any():
        raise HolaError(
            f"The gradient in {quoted(layout.names[k] for k in axes[wrong])} is not the slope of "
            "the log-likelihood, so the fit would be wrong. Autodiff cannot see through a root "
            "that is found by comparisons, as in a bisection: wrap that search in "
            "jax.lax.custom_root. Otherwise check any custom_jvp or stop_gradient, and that the "
            "likelihood is smooth."
        )
    known["gradient_checked"] = True

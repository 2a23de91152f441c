"""From one trial's arms to its contrasts: each later arm less the first, with their covariance."""

from collections.abc import Mapping

import numpy as np

from hola import HolaError


def of_arms(measure: str, arms: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, bool]:
    """With their covariance, and whether ½ was added."""
    zero, spread = False, 0.0
    if "events" in arms:
        events, rest = arms["events"], arms.get("n", np.inf) - arms["events"]
        zero = bool(np.any(events * np.sign(rest) == 0))
        events, rest = events + zero / 2, rest + zero / 2
        n = events + rest
        with np.errstate(all="ignore"):
            y, v = {
                "or": (np.log(events / rest), 1 / events + 1 / rest),
                "rr": (np.log(events / n), 1 / events - 1 / n),
                "rd": (events / n, events * rest / n**3),
                "irr": (np.log(events / arms.get("time", 1.0)), 1 / events),
            }[measure]
    elif measure == "md":
        y, v = arms["mean"], arms["se"] ** 2 if "se" in arms else arms["sd"] ** 2 / arms["n"]
    else:  # Hedges's g over one standard deviation for all arms (Gleser and Olkin, 2009)
        from scipy.special import gammaln

        n, df = arms["n"], np.sum(arms["n"] - 1)
        shrink = np.exp(gammaln(df / 2) - gammaln((df - 1) / 2)) / np.sqrt(df / 2)
        y = shrink * arms["mean"] / np.sqrt(np.sum((n - 1) * arms["sd"] ** 2) / df)
        v, spread = 1 / n, 1 / (2 * n.sum())
    y = y[1:] - y[0]
    return y, np.diag(v[1:]) + v[0] + spread * np.outer(y, y), zero


def of_differences(
    name: str, differences: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where the file has them already. The first arm is the baseline, with its own error.

    Two differences from one baseline have that arm's variance as their covariance.
    """
    y, variances = differences[1:], errors[1:] ** 2
    shared = errors[0] ** 2 if len(y) > 1 else 0.0
    if not shared < variances.min():
        raise HolaError(
            f"Study {name!r} has {len(differences)} arms, so its baseline's row needs that arm's "
            "own standard error, which is below those of the differences."
        )
    return y, np.diag(variances - shared) + shared

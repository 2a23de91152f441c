"""Does the search find the global maximum? Random hard data, against slow, obvious searches.

python -m benchmarks.stress [--regressions 100000] [--control-rates 10000] [--seed 0]
"""

import argparse
import collections
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.optimize import minimize

import hola
from benchmarks.passes import PASSES
from hola import Array
from hola.models import control_rate, meta_regression

MISS = 1e-6  # of log-likelihood
SIZES = (2, 3, 4, 5, 6, 8, 10, 15, 25, 50, 100, 200)


def random_regressions(rng: np.random.Generator, count: int, k: int, p: int) -> dict[str, Array]:
    """Variance ratios up to 10⁸, any units, and outliers in a third of the data sets."""
    decades = rng.uniform(0, 8, (count, 1))
    v = 10 ** (decades * rng.random((count, k)))
    tau2 = 10 ** rng.uniform(-1, decades + 1) * (rng.random((count, 1)) < 0.7)
    X = np.concatenate([np.ones((count, k, 1)), rng.normal(size=(count, k, p - 1))], axis=2)
    outlier = (rng.random((count, 1)) < 1 / 3) & (rng.random((count, k)) < 1.5 / k)
    noise = rng.normal(size=(count, k)) * np.where(outlier, rng.uniform(3, 30, (count, k)), 1)
    y = np.einsum("nkp,np->nk", X, rng.normal(0, 3, (count, p))) + noise * np.sqrt(v + tau2)
    unit = 10 ** rng.uniform(-4, 4, (count, 1))
    return {"y": y * unit, "v": v * unit**2, "X": X}


def profile(data: dict[str, Array], tau2: Array, restricted: bool) -> Array:
    """The log-likelihood at the weighted least squares fit, for data sets × values of τ²."""
    y, X = data["y"], data["X"]
    w = 1 / (data["v"][:, None] + tau2[..., None])
    products = (X[..., None] * X[..., None, :]).reshape(*y.shape, X.shape[2] ** 2)
    gram = (w @ products).reshape(*tau2.shape, X.shape[2], X.shape[2])
    beta = np.linalg.solve(gram, (w @ (X * y[..., None]))[..., None])[..., 0]
    residuals = y[:, None] - beta @ X.transpose(0, 2, 1)
    value = np.sum(np.log(w / (2 * np.pi)) - w * residuals**2, axis=2) / 2
    return value - np.linalg.slogdet(gram)[1] / 2 if restricted else value


def dense_scan(data: dict[str, Array], restricted: bool) -> Array:
    low, top = data["v"].min(axis=1), data["v"].max(axis=1) + 4 * np.sum(data["y"] ** 2, axis=1)
    grid = np.geomspace(low, low + top, 500, axis=1) - low[:, None]
    rows = np.arange(len(grid))
    for _ in range(3):
        values = profile(data, grid, restricted)
        best = values.argmax(axis=1)
        around = np.clip([best - 1, best + 1], 0, grid.shape[1] - 1)
        left, right = grid[rows, around]
        grid = np.linspace(left, right, 21, axis=1)
    return values.max(axis=1)


def highest(data: dict[str, Array], restricted: bool) -> Array:
    """`dense_scan` by blocks, which bounds its memory."""
    blocks = np.array_split(np.arange(len(data["y"])), 1 + data["y"].size // 2000)
    return np.concatenate(
        [dense_scan({k: x[at] for k, x in data.items()}, restricted) for at in blocks]
    )


def maxima(data: dict[str, Array], held: Array) -> dict[str, tuple[Array, Array]]:
    """hola's, with their statuses. The constrained fit is that behind a test of the intercept."""
    ml, reml = (meta_regression.model.fit_many(data, [*data], x) for x in ("ml", "mean"))
    tested = ml.profile("beta[0]", held[:, None], method="r")
    restricted = profile(data, np.nan_to_num(reml.params["tau2"])[:, None], True)[:, 0]
    return {
        "ML": (ml.loglik, np.asarray(ml.status)),
        "REML": (restricted, np.asarray(reml.status)),
        "constrained": (tested.loglik[:, 0], tested.status[:, 0]),
    }


def stress_regressions(total: int, rng: np.random.Generator) -> None:
    counts: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(3, int))
    cells = [(k, p) for k in SIZES for p in (1, 2, 4) if p < k]
    for cell, (k, p) in enumerate(cells):
        data = random_regressions(rng, (total + cell) // len(cells), k, p)
        with PASSES["careful pass alone"]:
            fit = meta_regression.model.fit_many(data, [*data])
        errors = rng.uniform(-4, 4, len(data["y"])) * fit.se["beta"][:, 0]
        held = np.nan_to_num(fit.params["beta"][:, 0] + errors)
        rest = data | {"y": data["y"] - held[:, None], "X": data["X"][..., 1:]}
        best = {"ML": highest(data, False), "REML": highest(data, True)}
        best["constrained"] = highest(rest, False)
        for name, route in PASSES.items():
            with route:
                found = maxima(data, held)
            for kind, (loglik, status) in found.items():
                sound, short = status <= hola.Status.BOUNDARY, ~(loglik > best[kind] - MISS)
                counts[f"{kind}, {name}"] += len(sound), np.sum(sound & short), np.sum(~sound)
    for what, (count, missed, failed) in counts.items():
        print(f"meta-regression, {what}: {count:,} data sets, {missed} missed, {failed} failed")


def random_control_rates(rng: np.random.Generator, count: int) -> dict[str, Array]:
    """Five studies with Poisson counts; half in the form of a log rate ratio."""
    xi = rng.normal(rng.uniform(-6, -3, (count, 1)), rng.uniform(0.3, 1.5, (count, 1)), (count, 5))
    tau = rng.choice([0, 0.1, 0.3, 1.0], (count, 1))
    eta = -4.5 + rng.uniform(0, 1.5, (count, 1)) * (xi + 4.5) + tau * rng.normal(size=xi.shape)
    time = rng.uniform(100, 5000, (count, 5, 2))
    events = rng.poisson(time * np.exp(np.stack([eta, xi], axis=2)))
    forms = [hola.meta.log_risks(events, time, form) for form in ("rate", "ratio")]
    y, gamma = (np.concatenate([a[::2], b[1::2]]) for a, b in zip(*forms, strict=True))
    return {"y": y, "gamma": gamma}


def many_starts(y: Array, gamma: Array) -> float:
    """BFGS from 12 random starts, over the Cholesky factor of the between-study covariance."""

    def loss(x: Array) -> tuple[float, Array]:
        factor = np.array([[x[0], 0], [x[1], x[2]]])
        precision = np.linalg.inv(gamma + factor @ factor.T)
        mean = np.linalg.solve(precision.sum(axis=0), np.einsum("kij,kj->i", precision, y))
        pull = np.einsum("kij,kj->ki", precision, y - mean)
        value = np.sum(pull * (y - mean)) - np.linalg.slogdet(precision / (2 * np.pi))[1].sum()
        return value / 2, ((precision.sum(axis=0) - pull.T @ pull) @ factor)[np.tril_indices(2)]

    rng = np.random.default_rng(0)
    starts = rng.normal(size=(12, 3)) * y.std() * 10 ** rng.uniform(-2, 0, (12, 1))
    return -min(minimize(loss, start, jac=True, method="BFGS").fun for start in starts)


def stress_control_rates(count: int, rng: np.random.Generator) -> None:
    data = random_control_rates(rng, count)
    fit = control_rate.model.fit_many(data, ["y", "gamma"])
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        best = np.array(list(pool.map(many_starts, data["y"], data["gamma"], chunksize=50)))
    sound, short = fit.status <= hola.Status.BOUNDARY, ~(fit.loglik > best - MISS)
    # With no spread in the control risks the slope has no meaning, and the status says so.
    flat = ~sound & ~short & (fit.params["sigma2"] < 1e-8)
    print(
        f"control rate: {count:,} data sets, {np.sum(sound & short)} missed, "
        f"{np.sum(~sound & ~flat)} failed, {np.sum(flat)} rightly reported as not identified"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--regressions", type=int, default=100_000)
    parser.add_argument("--control-rates", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", hola.HolaWarning)  # the statuses are counted instead
    rng = np.random.default_rng(options.seed)
    if options.regressions:
        stress_regressions(options.regressions, rng)
    if options.control_rates:
        stress_control_rates(options.control_rates, rng)


if __name__ == "__main__":
    main()

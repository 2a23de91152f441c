"""hola's Newton search beside Optimistix's BFGS, on the gallery's models with plain ranges.

Both get the same starts. Optimistix has no bounds, so its parameters are squares and sines.
"""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pandas as pd

import hola
from benchmarks.timing import in_turns, timed
from hola import Array
from hola._core.problem import Problem
from hola._inference.posing import pose
from studies.report import markdown

EXAMPLES = Path(__file__).parents[1] / "examples"
NAMES = (
    "autoregression cox extreme_values flat_likelihood logistic negative_binomial network "
    "nonlinear robust_regression selection three_levels weibull"
)


def by_optimistix(problem: Problem, data: hola.Arrays) -> Array:
    likelihood, layout = problem.likelihood, problem.layout
    bounded, boxed = np.isfinite(layout.lower), np.isfinite(layout.upper)
    lower = np.where(bounded, layout.lower, 0.0)
    width = np.where(boxed, layout.upper - lower, 1.0)

    def loss(u: Array, _: None) -> jax.Array:
        theta = jnp.where(bounded, lower + width * jnp.where(boxed, jnp.sin(u), u) ** 2, u)
        value = likelihood.loglik(theta, data)
        return jnp.where(jnp.isfinite(value), -value, np.inf)

    def search(start: Array) -> Array:
        root = jnp.sqrt(jnp.abs(start - lower) / width)
        u = jnp.where(boxed, jnp.arcsin(root.clip(0, 1)), jnp.where(bounded, root, start))
        found: optx.Solution = optx.minimise(
            loss, optx.BFGS(1e-9, 1e-9), u, max_steps=1000, throw=False
        )
        return -loss(found.value, None)

    return jnp.nanmax(jax.lax.map(search, likelihood.starts(data)))


def compare(name: str) -> dict[str, float]:
    example = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    model, data = example["model"].frozen(), example["data"]
    problem = pose(model, data, estimator="ml")
    theirs = jax.jit(lambda data: by_optimistix(problem, data))
    own = {name: x[0] for name, x in problem.data.items()}
    work = lambda: float(model.fit(data).loglik), lambda: float(theirs(own))
    first = [timed(one)() for one in work]
    again = in_turns(*map(timed, work), rounds=3)
    return {
        "first fit": first[1] / first[0],
        "compiled": again[1] / again[0],
        "short by": work[0]() - work[1](),
    }


def main() -> None:
    with jax.enable_x64(True), hola.options(cache=False, threads=1):
        rows = {name: compare(name) for name in NAMES.split()}
    print("Optimistix's time over hola's, and how far its log-likelihood falls short of hola's.")
    print(markdown(pd.DataFrame.from_dict(rows, "index"), 6))


if __name__ == "__main__":
    main()

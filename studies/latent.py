"""The size and power of the 5% test of a fixed effect, in small designs with latent effects."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import hola
from hola import Array, Arrays
from studies.report import markdown, publish

REPLICATES, FOR_POWER = 4000, 400
BLOCK = 100  # replicates that share their random numbers for K
# The default draws take a hundred times as long as a fit. So every replicate is first tested with
# few, and gets the default if that leaves it within so many Monte Carlo errors of the cut.
FEW_DRAWS, CLOSE = 100, 4
CUT = stats.norm.ppf(0.975)

Response = Callable[[Array, Arrays], object]  # of the linear predictor and the parameters


class Design(NamedTuple):
    """The coefficient of `x` is tested."""

    model: hola.Model
    data: dict[str, np.ndarray]
    truth: dict[str, object]
    effect: float  # for the power
    df: int  # of the between-within t test
    close: float = CLOSE


def intercepts(response: Response, sizes: list[int], **more: object) -> hola.Model:
    """With a random intercept for each of the factors "0", "1", ..."""

    def distribution(p: Arrays, d: Arrays) -> object:
        random = sum(p[f"u{k}"][d[str(k)]] for k in range(len(sizes)))
        return response(p["mean"] + p["effect"] * d["x"] + random, p)

    params = {"effect": hola.real(), "mean": hola.real(), "tau2": hola.nonnegative(len(sizes))}
    return hola.Model(
        params | more,  # type: ignore[arg-type]
        latent=lambda p, d: {
            f"u{k}": hola.Normal(jnp.zeros(size), var=p["tau2"][k]) for k, size in enumerate(sizes)
        },
        distribution=distribution,
        integration=None if "var" in more else "laplace",
    )


def crossed(subjects: int, items: int) -> dict[str, np.ndarray]:
    """Half of the subjects are treated."""
    subject, item = np.indices((subjects, items)).reshape(2, -1)
    return {"0": subject, "1": item, "x": subject % 2 * 1.0, "y": np.ones(len(item))}


def designs() -> Iterator[tuple[str, Design]]:
    poisson = lambda eta, p: hola.Poisson(log_rate=eta)
    model, truth = intercepts(poisson, [6, 8]), {"mean": 1.0, "tau2": np.array([0.3, 0.2])}
    yield "Poisson, 6 subjects × 8 items", Design(model, crossed(6, 8), truth, 1.5, 4)

    model = intercepts(lambda eta, p: hola.Binomial(1, logits=eta), [8, 12])
    truth = {"mean": 0.0, "tau2": np.array([1.0, 0.5])}
    design = Design(model, crossed(8, 12), truth, 2.0, 6, close=0)  # else it would take hours
    yield "binary, 8 subjects × 12 items", design

    counts = lambda eta, p: hola.NegativeBinomial(jnp.exp(eta), size=p["size"])
    model = intercepts(counts, [6], size=hola.positive())
    truth = {"mean": 1.0, "tau2": np.array([0.3]), "size": 2.0}
    yield "negative binomial, 6 subjects of 50 cells", Design(model, crossed(6, 50), truth, 1.5, 4)

    subject, visit = np.indices((8, 6)).reshape(2, -1)
    data = {"0": subject, "x": (visit - 2.5) / 2.5, "y": np.ones(48)}
    line = lambda p: jnp.broadcast_to(jnp.stack([p["mean"], p["effect"]]), (8, 2))
    model = hola.Model(
        {"effect": hola.real(), "mean": hola.real(), "tau2": hola.nonnegative(2)},
        latent=lambda p, d: {"line": hola.Normal(line(p), var=p["tau2"])},
        distribution=lambda p, d: hola.Poisson(
            log_rate=p["line"][d["0"], 0] + p["line"][d["0"], 1] * d["x"]
        ),
        integration="laplace",
    )
    truth = {"mean": 1.5, "tau2": np.array([0.3, 0.2])}
    yield "Poisson, random slopes for 8 subjects", Design(model, data, truth, 0.5, 7)

    block, plot, _ = np.indices((4, 2, 3)).reshape(3, -1)
    data = {"0": block, "1": 2 * block + plot, "x": plot * 1.0, "y": np.ones(24)}
    model = intercepts(lambda eta, p: hola.Normal(eta, var=p["var"]), [4, 8], var=hola.positive())
    truth = {"mean": 0.0, "tau2": np.array([1.0, 0.5]), "var": 1.0}
    yield "normal split plot, 4 blocks of 2 plots", Design(model, data, truth, 2.5, 3)

    ranges = {"var": hola.nonnegative(), "rho": hola.between(-1, 1)}
    model = hola.Model(
        {"effect": hola.real(), "mean": hola.real(), **ranges},
        latent=lambda p, d: {"level": hola.AR1(jnp.zeros(30), var=p["var"], rho=p["rho"])},
        distribution=lambda p, d: poisson(p["mean"] + p["effect"] * d["x"] + p["level"], p),
    )
    data, truth = {"x": np.linspace(-1, 1, 30), "y": np.ones(30)}, {"mean": 2.0, "var": 0.3}
    design = Design(model, data, truth | {"rho": 0.6}, 1.0, 28, close=0)
    yield "Poisson, a trend in an AR(1) series of 30", design


def rejections(design: Design, effect: float, replicates: int) -> pd.Series:
    """In percent. A replicate with no p-value counts as one that does not reject."""
    data: list[np.ndarray] = []

    def keep(batch: hola.Replicates, value: float) -> np.ndarray:
        data.append(batch.data["y"])
        return np.ones(len(batch.invalid))

    truth = {name: np.asarray(x) for name, x in (design.truth | {"effect": effect}).items()}
    hola.study(design.model, truth, design.data, "effect", None, [keep], [], replicates=replicates)
    blocks = np.split(np.concatenate(data), replicates // BLOCK)
    return 100 * pd.concat([_tested(design, y, seed) for seed, y in enumerate(blocks)]).mean()


def _tested(design: Design, y: np.ndarray, seed: int) -> pd.DataFrame:
    """The guard only ever moves r* towards 0, so it is run only where the formula rejects."""
    fitted = lambda y, draws: design.model.fit_many(design.data | {"y": y}, seed=seed, draws=draws)
    fit = fitted(y, FEW_DRAWS)
    wald, r, formula = (fit.test("effect", 0.0, name) for name in ("wald", "r", "rstar_unguarded"))
    sizes, status = np.abs(formula.statistic), formula.status & ~int(hola.Status.ERRATIC)
    if (beyond := sizes >= CUT).any():
        sizes[beyond] = np.abs(fitted(y[beyond], FEW_DRAWS).test("effect", 0, "rstar").statistic)
    if (close := np.abs(sizes - CUT) < design.close * formula.mc_error).any():
        sizes[close] = np.abs(fitted(y[close], None).test("effect", 0, "rstar").statistic)
    return pd.DataFrame(
        {
            "Wald": wald.pvalue <= 0.05,
            "t": 2 * stats.t.sf(np.abs(wald.statistic), design.df) <= 0.05,
            "r": r.pvalue <= 0.05,
            "r*": sizes >= CUT,
            "r* flagged": [not hola.Status(int(x)).sound for x in np.ravel(status)],
        }
    )


def main() -> None:
    warnings.simplefilter("ignore", hola.HolaWarning)
    rows = {}
    for name, design in designs():
        began = time.time()
        size, power = (
            rejections(design, 0.0, REPLICATES),
            rejections(design, design.effect, FOR_POWER),
        )
        rows[name] = {x: f"{size[x]:.1f}; {power[x]:.0f}" for x in ("Wald", "t", "r", "r*")}
        rows[name]["r* flagged"] = f"{size['r* flagged']:.1f}"
        print(name, rows[name], f"{time.time() - began:.0f} s", file=sys.stderr)
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("design")
    publish("simulations.md", "latent", markdown(table))


if __name__ == "__main__":
    main()

"""The size of the 5% test with few clusters, and in small networks."""

import itertools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag

import hola
from hola.meta._grouped.cr2 import cr2
from hola.meta._grouped.setup import containment
from hola.models import linear_mixed, multilevel, multivariate, network
from studies.kenward_roger import kenward_roger
from studies.report import markdown, publish

REPLICATES = 4000
NETWORKS = "AB AB AC BC ABC", "AB AB AC AC AD BC CD ABD", "AB AB AC AD AE AF BC DE"


class Design(NamedTuple):
    """The covariance is `known` plus the `truth` times `slopes`. The last coefficient is tested."""

    model: hola.Model
    groups: np.ndarray
    long: dict[str, np.ndarray]
    known: np.ndarray
    slopes: list[np.ndarray]
    truth: list[float]
    df: int | None = None


def designs() -> Iterator[tuple[tuple[str, int, str], Design]]:
    for count in 4, 6, 10:
        rng = np.random.default_rng(count)
        groups = np.repeat(np.arange(count), np.resize([2, 6, 3, 1, 4], count))
        same, v = 1.0 * (groups[:, None] == groups), rng.uniform(0.02, 0.2, len(groups))
        X, slopes = np.ones((len(v), 1)), [same, np.eye(len(v))]
        for between in 0.02, 0.3:
            made = Design(
                multilevel.model, groups, {"X": X, "v": v}, np.diag(v), slopes, [between, 0.05]
            )
            yield ("three levels", count, f"{between:g}"), made
        if count > 4:
            long = {"X": np.c_[X, groups % 2], "v": v}
            yield ("three levels, a cluster's covariate", count, "0.3"), made._replace(long=long)

        groups = np.repeat(np.arange(count), np.resize([5, 8, 4, 6], count))
        Z = np.c_[np.ones(len(groups)), np.concatenate([np.arange(n) for n in np.bincount(groups)])]
        slopes = [*_entries(Z, groups), np.eye(len(Z))]
        made = Design(
            linear_mixed.model,
            groups,
            {"X": Z, "Z": Z},
            0 * slopes[0],
            slopes,
            [1, 0.1, 0.25, 1],
            count - 1,
        )
        yield ("random slopes", count, "0.25"), made

        groups, Z = np.repeat(np.arange(count), 2), np.tile(np.eye(2), (count, 1))
        V = rng.uniform(0.02, 0.2, (count, 1, 1)) * np.array([[1, 0.4], [0.4, 1]])
        long = {"X": Z, "Z": Z, "V": V.reshape(-1, 2)}
        made = Design(
            multivariate.model,
            groups,
            long,
            block_diag(*V),
            _entries(Z, groups),
            [0.2, 0.1, 0.2],
            count - 1,
        )
        yield ("two outcomes", count, "0.2"), made

    for arms, tau2 in itertools.product(map(str.split, NETWORKS), (0.02, 0.3)):
        rng, names = np.random.default_rng(0), sorted(set("".join(arms)))[1:]
        X = np.array(
            [np.equal(names, b) * 1.0 - np.equal(names, x[0]) for x in arms for b in x[1:]]
        )
        groups = np.repeat(np.arange(len(arms)), [len(x) - 1 for x in arms])
        V = [np.diag(v[1:]) + v[0] for v in (rng.uniform(0.02, 0.15, len(x)) for x in arms)]
        width = max(map(len, V))
        long = {"X": X, "V": np.vstack([np.pad(x, ((0, 0), (0, width - len(x)))) for x in V])}
        slope = ((groups[:, None] == groups) + np.eye(len(X))) / 2
        made = Design(
            network.model, groups, long, block_diag(*V), [slope], [tau2], len(X) - len(names)
        )
        yield (f"network of {len(names) + 1}", len(arms), f"{tau2:g}"), made


def _entries(Z: np.ndarray, groups: np.ndarray) -> list[np.ndarray]:
    same, (a, b) = groups[:, None] == groups, Z.T
    return [same * x for x in (np.outer(a, a), np.outer(a, b) + np.outer(b, a), np.outer(b, b))]


def sizes(design: Design) -> dict[str, float]:
    X, slopes, term = design.long["X"], np.array(design.slopes), design.long["X"].shape[1] - 1
    covariance = lambda values: design.known + np.tensordot(values, slopes, 1)
    y = np.random.default_rng(0).multivariate_normal(
        0 * X[:, 0], covariance(design.truth), REPLICATES
    )
    data = hola.blocks(design.groups, design.long | {"y": y.T})
    data["y"] = np.moveaxis(data["y"], -1, 0)
    ml, reml = (design.model.fit_many(data, "y", name) for name in ("ml", "mean"))
    values = [
        x[:, *np.tril_indices(2)] if x.ndim == 3 else x
        for n, x in reml.params.items()
        if n != "beta"
    ]
    V, beta = (
        covariance(np.nan_to_num(np.column_stack(values), nan=0.1)),
        reml.params["beta"][:, term],
    )
    z = beta / reml.se["beta"][:, term]
    rows = [np.flatnonzero(design.groups == k) for k in np.unique(design.groups)]
    _, robust, robust_df = cr2([(y[:, k], X[k], V[:, k[:, None], k]) for k in rows], term)
    adjusted, adjusted_df = kenward_roger(X, V, slopes, term)
    t_test = lambda t, df: 2 * stats.t.sf(np.abs(t), df)
    r, rstar, restricted = (ml.test(f"beta[{term}]", 0, x) for x in ("r", "rstar", "restricted"))
    pvalues = {
        "REML, z": t_test(z, 1e9),
        "REML, t": t_test(z, design.df or containment(data["X"], data["present"])(term)),
        "CR2": t_test(beta / robust, robust_df),
        "Kenward–Roger": t_test(beta / adjusted, adjusted_df),
        "r": r.pvalue,
        "r*": rstar.pvalue,
        "restricted r*": restricted.pvalue,
    }
    unsound = np.mean([not hola.Status(int(x)).sound for x in np.ravel(restricted.status)])
    found = {name: 100 * np.mean(p <= 0.05) for name, p in pvalues.items()}
    return found | {"that not sound": 100 * unsound}


def main() -> None:
    warnings.simplefilter("ignore", hola.HolaWarning)
    rows = {key: sizes(design) for key, design in sorted(designs(), key=lambda pair: pair[0])}
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(
        ["model", "groups", "variance between"]
    )
    publish("simulations.md", "grouped", markdown(table))


if __name__ == "__main__":
    main()

"""Logistic regression with a random intercept for each herd, by adaptive quadrature.

A period in which a herd was not seen has no animals, and so adds nothing.
Data: new cases of pleuropneumonia in 15 herds of cattle (Lesnoff et al., 2004), from R's lme4.
"""

from pathlib import Path

import jax
import pandas as pd
from formulaic import model_matrix

import hola
from hola import Array, Arrays


def cases(p: Arrays, d: Arrays, n: Array, effect: Array) -> hola.Binomial:
    return hola.Binomial(n, logits=d["X"] @ p["beta"] + effect)


def loglik(p: Arrays, d: Arrays) -> Array:
    def herd(y: Array, n: Array) -> Array:
        return hola.integrate(lambda u: cases(p, d, n, u).log_prob(y), var=p["var"])

    return jax.vmap(herd)(d["y"], d["n"])


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    first, second = jax.random.split(key)
    effects = hola.Normal(0.0, var=p["var"]).sample(first, (len(d["y"]), 1))
    return {"y": cases(p, d, d["n"], effects).sample(second)}


model = hola.Model(
    {"beta": hola.real(4), "var": hola.nonnegative()}, loglik=loglik, simulate=simulate
)

table = pd.read_csv(Path(__file__).parent / "data" / "cbpp.csv")
wide = table.pivot(index="herd", columns="period").fillna(0)
data = {
    "y": wide.incidence.to_numpy(),
    "n": wide["size"].to_numpy(),
    "X": model_matrix("C(period)", pd.DataFrame({"period": [1, 2, 3, 4]})),
}
interest, value = "C(period)[T.2]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")

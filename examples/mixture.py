"""A mixture of two normal distributions. The second mean is the larger, to tell them apart.

Data: 272 waits between eruptions of Old Faithful (Azzalini and Bowman, 1990), from R's datasets.
"""

from pathlib import Path

import jax
import pandas as pd

import hola
from hola import Array, Arrays


def loglik(p: Arrays, d: Arrays) -> Array:
    each = hola.Normal(p["means"], var=p["var"]).log_prob(d["y"][:, None])
    return jax.nn.logsumexp(each, axis=1, b=p["shares"])


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    first, second = jax.random.split(key)
    kind = hola.Categorical(p["shares"]).sample(first, d["y"].shape).astype(int)
    return {"y": hola.Normal(p["means"][kind], var=p["var"][kind]).sample(second)}


model = hola.Model(
    {"shares": hola.simplex(2), "means": hola.ordered(2), "var": hola.positive(2)},
    loglik=loglik,
    simulate=simulate,
)

table = pd.read_csv(Path(__file__).parent / "data" / "faithful.csv")
data = {"y": table.waiting}
interest, value = "shares[0]", 0.5

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")

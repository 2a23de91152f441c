"""Logistic regression: y_i ~ Binomial(n_i, logit⁻¹(x_i·beta)). Without `n`, each y is 0 or 1."""

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.Binomial:
    return hola.Binomial(d.get("n", 1), logits=d["X"] @ p["beta"])


model = hola.Model(
    params={"beta": hola.real(lambda d: d["X"].shape[1])},
    distribution=distribution,
    start=lambda d: {"beta": 0.0},  # the likelihood is concave
    penalties={"mean": lambda p, d, information: information.logdet() / 2},  # Firth (1993)
    rows={"y": hola.count(), "n": hola.count(), "X": hola.real(-1)},
)

"""A stiff differential equation: the hormone Epo joins STAT5A and STAT5B into active pairs.

The pairs pass into the nucleus, and come back as single molecules. The dose of Epo and the rate of
pairing enter only as a product, so the data cannot tell them apart. hola holds that direction, and
its profiles are flat. The model needs diffrax. Each parameter is a logarithm to the base 10.

Model, estimates and data: Boehm, Adlung, Schilling, Roth, Klingmüller and Lehmann (2014), as in
the PEtab collection. The two rates that they put on a bound are taken as known here.
"""

from pathlib import Path

import diffrax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import hola
from hola import Array, Arrays

CYTOPLASM, NUCLEUS = 1.4, 0.45  # volumes
AT_FIRST = np.r_[207.6 * np.array([0.693, 0.307]), np.zeros(6)]  # A, B, and then no pairs
MADE_OF = np.array([[2, 1, 0], [0, 1, 2]])  # the molecules of A and of B in AA, AB and BB
ISOTOPE = 0.107  # the share of a signal that is A's
IMPORT_OF_LIKE, EXPORT_OF_UNLIKE = 97749.379, 1.00067974e-5


def changes(minutes: Array | float, state: Array, rates: Arrays) -> Array:
    (a, b), outside, inside = jnp.split(state, [2, 5])
    epo = rates["dose"] * jnp.exp(-rates["decay"] * minutes)
    paired = epo * rates["pairing"] * jnp.array([a * a, a * b, b * b])
    entering = outside * jnp.array([IMPORT_OF_LIKE, rates["import"], IMPORT_OF_LIKE])
    leaving = inside * jnp.array([rates["export"], EXPORT_OF_UNLIKE, rates["export"]])
    single = MADE_OF @ (leaving * NUCLEUS / CYTOPLASM - paired)
    return jnp.concatenate([single, paired - entering, entering * CYTOPLASM / NUCLEUS - leaving])


def percentages(states: Array) -> Array:
    """Of A that is active, of B that is, and of all STAT5 that is A."""
    a, b, aa, ab, bb = states.T[:5]
    active_a, active_b = ab + 2 * ISOTOPE * aa, ab + 2 * (1 - ISOTOPE) * bb
    all_a, all_b = active_a + ISOTOPE * a, active_b + (1 - ISOTOPE) * b
    return 100 * jnp.stack([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)], axis=1)


def measured(p: Arrays, d: Arrays) -> hola.Normal:
    rates, minutes = {name: 10**x for name, x in p["rates"].items()}, d["minutes"]  # type: ignore[union-attr]
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(changes),  # type: ignore[arg-type]
        diffrax.Kvaerno5(),
        *(0.0, minutes[-1], None, AT_FIRST, rates),
        saveat=diffrax.SaveAt(ts=jnp.asarray(minutes)),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        adjoint=diffrax.ForwardMode(),
    )
    return hola.Normal(percentages(path.ys), var=100 ** p["noise"])


PUBLISHED = {"dose": -6.903, "pairing": 4.198, "decay": -1.569, "import": -1.786, "export": -2.21}
model = hola.Model(
    {"rates": dict.fromkeys(PUBLISHED, hola.real()), "noise": hola.real(3)},
    distribution=measured,
    start=lambda d: {"rates": PUBLISHED, "noise": 0.6},
)

table = pd.read_csv(Path(__file__).parents[1] / "data" / "stat5.csv")
data = {"minutes": table.minutes, "y": table.iloc[:, 1:].to_numpy()}

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    fit = model.fit(data)
    print(fit, fit.confint("rates.decay", method="r"), sep="\n\n")
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
    for name, ax in zip(("decay", "dose", "pairing"), axes, strict=True):
        values = PUBLISHED[name] + np.linspace(-0.18, 0.18, 7)
        profile = fit.profile(f"rates.{name}", values, method="r")
        ax.plot(values, fit.loglik - profile.loglik)
        ax.set(xlabel=f"log₁₀ of {name}")
    axes[0].set(ylabel="fall of the log-likelihood")
    figure.savefig("stat5.png")

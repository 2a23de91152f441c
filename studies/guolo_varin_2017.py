"""Guolo and Varin (2017): size and power with the anaesthesia variances, recycled."""

import numpy as np

import hola
from hola.models.meta_analysis import model
from studies.report import markdown, panels, percentages, publish, tidy

NAMES = {
    "dl": "DL",
    "hk": "Hartung–Knapp",
    "wald": "Wald",
    "r": "r",
    "rstar_unguarded": "r*",
    "bartlett": "Bartlett",
    "reml": "REML",
    "permutation": "permutation",
}
SIZES = (5, 10, 15, 20)


def main() -> None:
    v = hola.meta.studies("example:anaesthesia").v
    # The tests are symmetric in beta, so the paper's negative values would repeat these.
    truths = [{"beta": beta, "tau2": 1.081} for beta in (0, 0.4, 0.8, 1.2, 1.6)]
    designs = [{"v": np.resize(v, n)} for n in SIZES]
    study = hola.study(
        model, truths, designs, "beta", 0, list(NAMES), [], replicates=5000, resamples=199
    )
    frame = study.to_frame().query("quantity != 'coverage' and beta in (0, 0.8, 1.6)")
    table = percentages(frame, ["beta", "n"], NAMES).rename_axis(["β", "n"])
    figure, axes = panels(1, 4)
    for n, ax in zip(SIZES, axes, strict=True):
        study.plot(where={"n": n}, ax=ax).set(title=f"{n} studies", xlabel="β")
    publish("simulations.md", "guolo_varin_2017", markdown(table), figure=tidy(figure, NAMES))


if __name__ == "__main__":
    main()

"""A Poisson signal above a known background (Fraser, Reid and Wong, 2004).

With 3 events the estimate is on its bound, so r* starts from the maximum past it. Against a
smaller signal it gives p = 0.032, and the exact mid-p is 0.0346.
"""

import hola

model = hola.Model(
    {"signal": hola.nonnegative()},
    distribution=lambda p, d: hola.Poisson(d["background"] + p["signal"]),
)

data = {"y": [3], "background": 6.7}
interest, value = "signal", 1.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")

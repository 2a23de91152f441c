"""A Poisson signal above a known background (Fraser, Reid and Wong, 2004).

With 3 events the estimate is on its bound, where r* misleads: the exact mid-p against a smaller
signal is 0.0346.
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

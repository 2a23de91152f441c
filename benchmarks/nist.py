"""Do NIST's 27 nonlinear regressions reach their certified fits, from each of their two starts?

python -m benchmarks.nist [name ...]

The files are Statistical Reference Datasets of the US National Institute of Standards and
Technology. Each states its own curve, which is read from there. SciPy gets the same starts.
"""

import collections
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import hola
from hola import Array, Arrays

FOLDER = Path(__file__).with_name("data") / "nist"
SAME_SQUARES = 1e-6  # as a share of the certified sum
ROUNDING = 1e-22  # Lanczos1's certified sum is below what float64 can resolve
SAME_ERRORS = 1e-4  # as a share of each standard error


class Reference(NamedTuple):
    curve: str  # in Python's notation
    data: dict[str, np.ndarray]
    starts: np.ndarray
    errors: np.ndarray  # certified, as is the next
    squares: float

    @classmethod
    def read(cls, path: Path) -> "Reference":
        lines = path.read_text().splitlines()
        heading, names = "\n".join(lines[:59]), lines[59].split()[1:]
        data = dict(zip(names, np.loadtxt(lines[60:]).T, strict=True))
        ((left, right),) = re.findall(
            r"(?s)\s(y|log\[y\]) += (.*?)\+ +e\s", heading.split("Model:")[1]
        )
        data["y"] = data["y"] if left == "y" else np.log(data["y"])
        table = np.loadtxt(re.findall(r"(?m)^ +b\d =(.*)", heading))
        (squares,) = re.findall(r"Sum of Squares: +(\S+)", heading)
        curve = " ".join(right.split()).replace("[", "(").replace("]", ")")
        return cls(curve, data, table.T[:2], table.T[3], float(squares))

    def mean(self, b: Array, data: Arrays, xp: ModuleType = np) -> Array:
        named = {f"b{k + 1}": b[k] for k in range(len(b))}
        named |= {name: data[name] for name in self.data if name != "y"}
        functions = {name: getattr(xp, name) for name in ("exp", "sin", "cos", "arctan", "pi")}
        return eval(self.curve, functions | named)

    def residuals(self, b: Array) -> Array:
        return self.data["y"] - self.mean(b, self.data)

    def is_reached_by(self, b: Array) -> bool:
        return bool(np.sum(self.residuals(b) ** 2) <= self.squares * (1 + SAME_SQUARES) + ROUNDING)


def verdicts(reference: Reference) -> Iterator[str]:
    rows, size = len(reference.data["y"]), len(reference.errors)
    model = hola.Model(
        {"b": hola.real(size), "var": hola.positive()},
        distribution=lambda p, d: hola.Normal(reference.mean(p["b"], d, jnp), var=p["var"]),
    )
    for start in reference.starts:
        tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
        theirs = least_squares(reference.residuals, start, max_nfev=10_000, **tight).x
        yield "SciPy reaches" if reference.is_reached_by(theirs) else "SciPy misses"
        fit = model.fit(reference.data, start={"b": start})
        sound = hola.Status(int(fit.status)).sound
        if not reference.is_reached_by(fit.params["b"]):
            yield "hola misses " + ("in silence" if sound else "with a warning")
            continue
        yield "hola reaches" + ("" if sound else ", with a warning")
        variances = np.diag(fit.vcov("expected"))[:size] * rows / (rows - size)
        # The terms of a sum may come in another order.
        ours, certified = np.sort(np.sqrt(variances)), np.sort(reference.errors)
        same = np.allclose(ours, certified, rtol=SAME_ERRORS, atol=0)
        yield "its standard errors " + ("are the certified ones" if same else "differ")


def main() -> None:
    warnings.simplefilter("ignore")
    tally = collections.Counter[str]()
    for name in sys.argv[1:] or sorted(path.stem for path in FOLDER.glob("*.dat")):
        found = [*verdicts(Reference.read(FOLDER / f"{name}.dat"))]
        if odd := [x for x in found if re.search("misses|warning|differ", x)]:
            print(f"{name}: {'; '.join(odd)}", flush=True)
        tally.update(found)
    print(f"NIST's regressions: {dict(sorted(tally.items()))}")


if __name__ == "__main__":
    main()

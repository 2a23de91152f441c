"""Each example's first answer, and its time once compiled, in starts of JAX."""

import argparse
import json
import platform
import runpy
import sys
import time
import warnings
from pathlib import Path

import pandas as pd

from benchmarks.timing import in_turns, peak_so_far, process, timed
from studies.report import markdown, publish

EXAMPLES = Path(__file__).parents[1] / "examples"


def measure(name: str, began: float) -> None:
    """In a new process with no cache: the seconds to each stage, and the peak memory."""
    warnings.simplefilter("ignore")
    example = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    model, data, interest = example["model"], example["data"], example["interest"]
    estimator, method = example.get("estimator", "ml"), example.get("method")
    fitted = lambda: model.fit(data, estimator, weights=example.get("weights"))
    fit = fitted()
    fit.test(interest, example["value"], method)
    first = time.time() - began
    fit.confint(interest, method=method)
    whole = time.time() - began
    again = timed(lambda: fitted().test(interest, example["value"], method))()
    summarise = lambda: fitted().summary(method)
    summary = in_turns(timed(summarise), rounds=1)[0]
    peak = peak_so_far()
    json.dump([first, whole, again, summary, peak], sys.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the default is every example")
    parser.add_argument("--publish", action="store_true", help="rewrite the table in the docs")
    options = parser.parse_args()
    bare = timed(lambda: process("-c", "import jax.numpy as j; j.ones(2)"))
    rows, (start,) = {}, in_turns(bare, rounds=5)
    for name in options.names or sorted(path.stem for path in EXAMPLES.glob("*.py")):
        code = f"from benchmarks.gallery import measure; measure({name!r}, {time.time()})"
        first, whole, again, summary, peak = json.loads(process("-c", code, HOLA_CACHE="off"))
        rows[name] = [
            first / start,
            whole / start,
            *(f"{x / start:.2g}" for x in (again, summary)),
            f"{peak:.0f}",
        ]
        print(name, *rows[name], file=sys.stderr)
    columns = [
        "to the first test",
        "and its interval",
        "fit and test, compiled",
        "fit and summary, compiled",
        "peak MB",
    ]
    table = markdown(pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("example"))
    note = f"A start took {start:.2f} s, on Python {platform.python_version()}."
    if options.publish:
        publish("benchmarks.md", "gallery", table, note)
    else:
        print(table, note, sep="\n\n")


if __name__ == "__main__":
    main()

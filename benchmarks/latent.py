"""The examples with latent effects beside glmmTMB, each in a process of its own with no cache."""

import argparse
import json
import runpy
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.first_answers import START
from benchmarks.rows import duration
from benchmarks.timing import in_turns, peak_so_far, process, r_peers, timed
from studies.report import markdown, publish

EXAMPLES = Path(__file__).parents[1] / "examples" / "latent"
NO_PEER = "orange_trees", "theophylline"  # glmmTMB takes no curve


class Seconds(NamedTuple):
    first: float  # from the start of the process to its first r* test
    fit: float
    test: float


def measure(name: str, began: float) -> None:
    warnings.simplefilter("ignore")
    example = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    fitted = lambda: example["model"].fit(example["data"])
    fitted().test(example["interest"], example["value"])
    first, fit = time.time() - began, fitted()
    test = timed(lambda: fit.test(example["interest"], example["value"]))()
    (again,) = in_turns(timed(fitted), rounds=3, warm_up=False)
    json.dump(Seconds(first, again, test), sys.stdout)


def more_people() -> None:
    """The fit of `item_response`, and of ten copies of its people; then the peak memory in MB."""
    example = runpy.run_path(str(EXAMPLES / "item_response.py"))
    model, data = example["model"], example["data"]
    many = {name: np.concatenate([np.asarray(x)] * 10) for name, x in data.items()}
    many["id"] += 316 * np.arange(10).repeat(len(data["id"]))
    seconds = in_turns(timed(lambda: model.fit(data)), timed(lambda: model.fit(many)), rounds=1)
    peak = peak_so_far()
    json.dump([*seconds, peak], sys.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the default is every example")
    parser.add_argument("--publish", action="store_true", help="rewrite the table in the docs")
    options, rows = parser.parse_args(), {}
    run = lambda call: json.loads(
        process("-c", f"from benchmarks.latent import *; {call}", HOLA_CACHE="off")
    )
    (start,) = in_turns(START, rounds=3)
    with r_peers(workloads.for_r()) as r:
        for name in options.names or sorted(path.stem for path in EXAMPLES.glob("*.py")):
            ours = Seconds(*run(f"measure({name!r}, {time.time()})"))
            theirs = np.nan if name in NO_PEER else in_turns(r(name), rounds=1)[0]
            beside = lambda x, r=theirs: duration(x) + f", {x / r:.2f}×" * bool(r == r)
            rows[name] = {
                "glmmTMB's fit": "" if name in NO_PEER else duration(theirs),
                "compiled fit": beside(ours.fit),
                "compiled r* test": beside(ours.test),
                "first r* test, in starts": ours.first / start,
            }
            print(name, *rows[name].values(), sep=" | ", file=sys.stderr)
    few, many, peak = run("more_people()")
    table = markdown(pd.DataFrame.from_dict(rows, "index").rename_axis("example"))
    note = (
        f"A start took {start:.2f} s. With ten times as many people, `item_response` takes "
        f"{many / few:.1f} times as long to fit, and {peak:,.0f} MB."
    )
    if options.publish:
        publish("benchmarks.md", "latent", table, note)
    else:
        print(table, note, sep="\n\n")


if __name__ == "__main__":
    main()

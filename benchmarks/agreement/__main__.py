"""`hola.regress` against R and against itself, on analyses that a seed draws from R's data sets.

draw.R draws them and gives R's answers. Each case agrees, is refused for a reason that R's
answer bears out, is on a higher peak than R's, differs after a warning or note that names the
cause, or DIFFERS, which fails the run.
"""

import argparse
import collections
import functools
import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.agreement.verdict import judged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--further", type=float, default=1 / 3, help="the share from further.R")
    parser.add_argument("--designs-only", action="store_true", help="fit nothing, which is quick")
    flags, results = parser.parse_args(), []
    pool = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
    with tempfile.TemporaryDirectory() as folder, pool:
        further = 0 if flags.designs_only else flags.further
        command = ["Rscript", "draw.R", folder, *map(str, (flags.seed, flags.cases, further))]
        subprocess.run(command, check=True, cwd=Path(__file__).parent)
        paths = [Path(folder, f"{k + 1}.json") for k in range(flags.cases)]
        print("case, seconds for the fit in R and in hola (first, again), and verdict")
        for case, verdict in pool.map(
            functools.partial(judged, designs_only=flags.designs_only), paths
        ):
            results.append((case, verdict))
            times = f"{case.seconds:6.3f} {verdict.first:5.1f} {verdict.again:6.3f}"
            source = f"{case.set} as a {'frame' if case.declared else 'file'}"
            what = f"{source}, {case.family}, {case.formula}"
            said = f"{verdict.kind}: {what}. {verdict.detail} {verdict.alarm}"
            print(f"{len(results):4} {times}  {said.strip()}", flush=True)
    counts = collections.Counter(verdict.kind for _, verdict in results)
    print(f"Seed {flags.seed}, {len({case.set for case, _ in results})} data sets: {dict(counts)}")
    if not flags.designs_only:
        medians = np.nanmedian([(c.seconds, v.first, v.again) for c, v in results], axis=0)
        print("Median seconds: R {:.3f}; hola {:.2f} at first and {:.3f} again.".format(*medians))
        print(f"Fits with an unsound status: {sum(bool(v.alarm) for _, v in results)}")
    sys.exit(counts["DIFFERS"] > 0)


if __name__ == "__main__":
    main()

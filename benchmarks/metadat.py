"""metadat's data sets, each from its raw CSV, against metafor. It needs R, with both packages.

metadat.tsv has, for each set, hola's command and the call of metafor that it should equal.
"""

import contextlib
import io
import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from hola._cli.main import main as hola

HERE = Path(__file__).parent


def verdict(path: Path, command: str, expected: list[float]) -> str:
    name, *flags = shlex.split(command)
    method = "reml" if name == "network" or "--cluster" in flags else "dl"
    out, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        status = hola([name, str(path), *flags, "--methods", method, "--json"])
    if status:
        return "refused: " + errors.getvalue()[:200]
    result = json.loads(out.getvalue())
    found = [*(result["methods"][method][key] for key in ("estimate", "se")), result["k"]]
    return "equal" if np.allclose(found, expected, 1e-5, 1e-5) else f"differs: {found}, {expected}"


def main() -> None:
    cases = [line.split("\t") for line in (HERE / "metadat.tsv").read_text().splitlines()]
    cases, verdicts = [case for case in cases if case[0] in (sys.argv[1:] or case)], {}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "calls.tsv").write_text("".join(f"{n}\t{call}\n" for n, _, call in cases))
        subprocess.run(["Rscript", HERE / "metadat.R", folder], check=True)
        answers = np.loadtxt(Path(folder, "answers.tsv"), usecols=(1, 2, 3)).tolist()
        for (name, command, _), expected in zip(cases, answers, strict=True):
            verdicts[name, command] = verdict(Path(folder, f"{name}.csv"), command, expected)
            print(f"{name:20}{verdicts[name, command]:7}hola {command}", flush=True)
    equal = [command for (_, command), found in verdicts.items() if found == "equal"]
    bare = sum("--" not in command for command in equal)
    print(f"{len(equal)} of {len(cases)} equal metafor, {bare} with no flag.")
    sys.exit(len(equal) < len(cases))


if __name__ == "__main__":
    main()

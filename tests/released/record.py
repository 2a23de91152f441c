"""What the importable hola offers. At a release: `python record.py > VERSION.json`.

`python record.py --examples CHECKOUT > VERSION.examples` records the examples in its documentation.
"""

import argparse
import ast
import contextlib
import csv
import doctest
import inspect
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import hola
from hola._cli.arguments import parser
from hola._cli.main import main

DATA = Path(__file__).parents[2] / "examples" / "data"
FILES = {
    "groups": "group,y,v\na,1,1\na,2,1\na,4,1\n",
    "samples": "sample,arm\ns1,a\ns2,a\ns3,b\ns4,b\n",
    "assays": "assay,s1,s2,s3,s4\nup,4.1,5.0,6.2,5.5\nflat,5.0,5.4,4.7,5.3\n",
}
COMMANDS = [
    "meta example:diuretics --methods dl,rstar,mean,median",
    "meta example:bcg --formula y~latitude --methods dl",
    "meta {groups} --by group --methods dl",
    "meta example:diuretics --methods dl --leave-one-out --cumulative --egger",
    "meta {data}/konstantopoulos2011.csv --cluster district --methods reml",
    "network {data}/hasselblad1998.csv --methods reml",
    "crr example:hypertension --methods wls,wald",
    "fit meta_analysis example:anaesthesia --method r",
    "regress example:plants --formula weight~group --method r --anova --means group "
    "--contrasts group --residuals",
    "screen {samples} {assays} --formula ~arm --term arm --method r",
]


def arguments(function):
    """Each one's name, kind and default."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def names():
    modules = [hola, hola.meta, hola.meta.effects, hola.datasets, hola.models]
    modules += [hola.pure, hola.toolkit]
    modules += [getattr(hola.models, name) for name in hola.models.__all__]
    found = {}
    for module in modules:
        own = [
            n for n, x in vars(module).items() if getattr(x, "__module__", "") == module.__name__
        ]
        for name in getattr(module, "__all__", [*own, *{"model"} & set(vars(module))]):
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if name.startswith("_") and name != "__version__":
                continue
            is_class = inspect.isclass(thing) and thing.__module__.startswith("hola")
            # Users make families and models. The other classes come to them as results.
            made = is_class and (thing is hola.Model or hasattr(thing, "log_prob"))
            found[path] = arguments(thing) if made or inspect.isfunction(thing) else None
            if is_class and not issubclass(thing, Exception | int):
                pythons = dir(str) if issubclass(thing, str) else ()  # they vary with its version
                for member in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}:
                    value = getattr(thing, member, None)
                    if not member.startswith("_") and member not in pythons:
                        found[f"{path}.{member}"] = arguments(value) if callable(value) else None
    return found


def flags():
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": list(action.choices or ())
        for command, own in commands.choices.items()
        for action in own._actions
        for flag in action.option_strings
    }


def paths(value, prefix=""):
    if isinstance(value, list):
        return {path for part in value for path in paths(part, prefix + "[]")}
    if isinstance(value, dict):
        return {path for name, part in value.items() for path in paths(part, f"{prefix}/{name}")}
    return {prefix}


def outputs(command):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as text:
        table, files = Path(folder, "out.csv"), {n: Path(folder, f"{n}.csv") for n in FILES}
        for name, path in files.items():
            path.write_text(FILES[name])
        words = [word.format(data=DATA, **files) for word in command.split()]
        assert main([*words, "--json", "--output", str(table)]) == 0
        columns = next(csv.reader(table.read_text("utf-8-sig").splitlines()))
    keys = {path for path in paths(json.loads(text.getvalue())) if "notes" not in path}
    return {"json": sorted(keys), "csv": columns}


def constants():
    statuses = [f"{flag.name}={flag.value}" for flag in hola.Status]
    return [*statuses, *hola.meta.METHODS, *hola.datasets.NAMES]


def examples(root):
    """Each page's and each docstring's examples as one program, and each command as another."""
    parser, found = doctest.DocTestParser(), {}
    code = lambda text: "".join(example.source for example in parser.get_examples(text))
    for page in [root / "README.md", *sorted(root.glob("docs/*.md"))]:
        text = page.read_text("utf-8")
        found[page.name] = code("\n".join(re.findall(r"```pycon\n(.*?)```", text, re.DOTALL)))
        for k, line in enumerate(re.findall(r"```console\n\$ (hola .*)", text)):
            found[f"{page.name}, command {k + 1}"] = line + "\n"
    for path in sorted(root.glob("hola/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                found[f"{path.stem}.{node.name}"] = code(ast.get_docstring(node) or "")
    return {name: program for name, program in found.items() if program}


if __name__ == "__main__" and sys.argv[1:2] == ["--examples"]:
    print("".join(f"#### {name}\n{x}" for name, x in examples(Path(sys.argv[2])).items()), end="")
elif __name__ == "__main__":
    record = {"names": names(), "flags": flags(), "outputs": {c: outputs(c) for c in COMMANDS}}
    lines = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(x.items()))
        + "\n}"
        for part, x in record.items()
    ]
    print("{" + ",\n".join([*lines, f'"constants": {json.dumps(constants())}']) + "}")

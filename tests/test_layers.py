"""Imports run one way, as docs/architecture.md sets out."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_types _version _errors _status _random _linalg _files _portable _settings",
    "_internals",
    "_declaration _quadrature",
    "_expectation",
    "_kernels",
    "_execution",
    "_inference",
    "_results _model",
    "models",
    "datasets _tables",
    "meta",
    "_study",
    "_cli __init__ __main__",
]
HEIGHT = {name: k for k, names in enumerate(LAYERS) for name in names.split()}


def test_no_module_imports_from_a_layer_above_it():
    for path in (ROOT / "hola").rglob("*.py"):
        own = path.relative_to(ROOT / "hola").parts[0].removesuffix(".py")
        for other in re.findall(r"from hola(?:\.| import )(\w+)", path.read_text("utf-8")):
            assert HEIGHT[other] <= HEIGHT[own], f"{path.name} imports {other}"


def test_model_files_use_the_public_interface_alone():
    files = list((ROOT / "models").glob("*.py"))
    assert files
    assert [
        path.name for path in files if re.search(r"hola(\.| import )_", path.read_text("utf-8"))
    ] == []

"""The house rules of docs/architecture.md."""

import ast
import graphlib
import re

from common import ROOT

LAYERS = [
    "_version _base",
    "_internals _families",
    "_latent",
    "_declaration",
    "_expectation",
    "_search",
    "_core",
    "_statistics",
    "_intervals",
    "_execution",
    "_inference",
    "_api pure",
    "_study toolkit",
    "datasets models",
    "_tables",
    "_regression",
    "_screen meta",
    "_cli __main__",
]
HEIGHT = {name: k for k, names in enumerate(LAYERS) for name in names.split()}
FILES = {
    ".".join(("hola", *path.relative_to(folder).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): path
    for folder, pattern in ((ROOT / "hola", "**/*.py"), (ROOT, "models/*.py"))
    for path in folder.glob(pattern)
}


def imports(module):
    """Wherever they are: inside functions, or for type checking alone."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {name.name for name in node.names}
        elif isinstance(node, ast.ImportFrom):
            parts = [f"{node.module}.{name.name}" for name in node.names]
            found |= {part if part in FILES else node.module for part in parts}
    return found


def layer(module):
    """`hola.study` knows the names of meta-analysis's methods, so that one module is on top."""
    return "_cli" if module == "hola._study.named" else module.split(".")[1]


def test_no_module_imports_from_a_layer_above_it():
    for module in FILES.keys() - {"hola"}:
        for other in imports(module) & FILES.keys() - {"hola"}:
            assert HEIGHT[layer(other)] <= HEIGHT[layer(module)], f"{module} imports {other}"


def test_there_is_no_cycle():
    """`hola` itself only names its contents, and imports each when it is first used."""
    graph = {module: imports(module) & FILES.keys() - {"hola"} for module in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_models_and_examples_use_the_public_interface_alone():
    files = [path for name, path in FILES.items() if name.startswith("hola.models")]
    private = re.compile(r"hola(\.| import )_(?!_)|\bfit\._")
    paths = [*files, *(ROOT / "examples").glob("*.py")]
    assert [path.name for path in paths if private.search(path.read_text("utf-8"))] == []


def test_the_package_does_not_use_its_toolkit():
    assert [module for module in FILES.keys() - {"hola"} if "hola.toolkit" in imports(module)] == []


def test_only_one_package_leans_on_jaxs_internals():
    inner = re.compile(r"jax\.(_src|extend|experimental|interpreters|core)|jaxlib\.")
    leaning = {layer(name) for name, path in FILES.items() if inner.search(path.read_text("utf-8"))}
    assert leaning == {"_internals"}


def test_few_arguments_are_typed_any():
    trees = [ast.parse(path.read_text("utf-8")) for path in FILES.values()]
    nodes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.arg)]
    kinds = [ast.unparse(node.annotation) for node in nodes if node.annotation]
    assert sum(bool(re.search(r"\bAny\b", kind)) for kind in kinds) < 0.02 * len(kinds)

import collections
import gc
import os

import pytest

os.environ.setdefault("MPLBACKEND", "agg")
gc.set_threshold(50_000)  # tracing makes many objects that last, and each sweep visits them all


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """One fresh cache for the run, shared by its workers and by the commands that they start.

    CI sets HOLA_TEST_CACHE, so that its two runs share one.
    """
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root
    os.environ["HOLA_CACHE_DIR"] = os.environ.get("HOLA_TEST_CACHE", str(root / "kernels"))
    os.environ.pop("HOLA_CACHE", None)


@pytest.fixture
def command(capsys):
    """Run `hola ...` in this process; gives its exit status, output and error output."""
    from hola._cli.main import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def afresh(monkeypatch):
    """Call it to forget every compiled kernel, for a test that patches what kernels are made of."""
    import hola

    def forget():
        monkeypatch.setattr("hola._execution.engine._runners", collections.OrderedDict())

    forget()
    with hola.options(cache=False):
        yield forget

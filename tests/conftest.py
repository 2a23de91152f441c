import gc
import os

import pytest

os.environ.setdefault("MPLBACKEND", "agg")
gc.set_threshold(50_000)  # tracing makes many objects that last, and each sweep visits them all


@pytest.fixture(scope="session", autouse=True)
def _own_cache(request):
    """One cache for the run's workers and for the commands that they start.

    Most of a run is compiling, so the cache lasts from one to the next. Its kernels are named by
    their lowered programs and not by hola's source, so an edit loses only those that it changes.
    CI names a fresh folder in HOLA_TEST_CACHE.
    """
    os.environ.pop("HOLA_CACHE", None)
    fresh = os.environ.get("HOLA_TEST_CACHE")
    os.environ["HOLA_CACHE_DIR"] = fresh or str(
        request.config.rootpath / ".pytest_cache" / "kernels"
    )
    with pytest.MonkeyPatch.context() as patch:
        if not fresh:
            patch.setattr("hola._execution.cache.source_stamp", lambda: None)
        yield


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
        monkeypatch.setattr("hola._execution.engine._runners", {})

    forget()
    with hola.options(cache=False):
        yield forget

"""`hola.study`, where the names of `hola.meta`'s classical methods stand for the methods."""

import functools
import inspect
from collections.abc import Mapping

from hola._base.errors import check_choice
from hola._study import run
from hola._study.result import Study
from hola._study.scenario import ESTIMATORS, TESTS


@functools.wraps(run.study)
def study(*arguments: object, **options: object) -> Study:
    call = inspect.signature(run.study).bind(*arguments, **options)
    for kind, own in ("method", TESTS), ("estimator", ESTIMATORS):
        given = run.by_name(call.arguments.get(f"{kind}s", ()))
        if foreign := [x for x in given.values() if isinstance(x, str) and x not in own]:
            from hola import meta

            classical: Mapping[str, object] = (
                meta.STUDY_METHODS if kind == "method" else meta.STUDY_ESTIMATORS
            )
            for name in foreign:
                check_choice(kind, name, [*own, *classical])
            call.arguments[f"{kind}s"] = {
                n: classical[x] if x in foreign else x for n, x in given.items()
            }  # type: ignore[index]
    return run.study(*call.args, **call.kwargs)

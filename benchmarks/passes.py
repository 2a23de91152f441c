"""Choose a pass, where hola would choose by the amount of work."""

import contextlib
from unittest import mock

PASSES: dict[str, contextlib.AbstractContextManager[object]] = {
    "quick pass first": mock.patch("hola._core.problem.Problem.in_tiles", True),
    "careful pass alone": mock.patch("hola._core.solve.Solver.plain", False),
}

"""Pickling for objects that hold a user's functions, which are often lambdas."""

from typing import Any


class Portable:
    def _stored(self) -> dict[str, Any]:
        return dict(vars(self))

    def _restored(self) -> None:
        """Rebuild what `_stored` left out."""

    def __getstate__(self) -> bytes:
        import cloudpickle

        return cloudpickle.dumps(self._stored())

    def __setstate__(self, state: bytes) -> None:
        import cloudpickle

        vars(self).update(cloudpickle.loads(state))
        self._restored()

"""A model's parameters as any tree of ranges. The engine knows each by its path, as "pk.ka"."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Self, cast

import jax

from hola._base.errors import HolaError
from hola._base.types import Array, Arrays, Tree, Values
from hola._declaration.parameters import Entries, Range


@dataclasses.dataclass(frozen=True)
class Ranges:
    by_path: dict[str, Range]  # in the order of their declaration
    paths: Tree | None  # the tree, with each leaf's path in its place; None for a flat dict

    @classmethod
    def of(cls, params: Tree) -> Self:
        leaves = [*_leaves(params, "")]
        if not leaves or leaves[0][1] is params:
            raise HolaError('params must be a dict such as {"beta": hola.real()}, or a tree.')
        for path, declared in leaves:
            if not isinstance(declared, Range):
                raise HolaError(
                    f"params[{path!r}] must be a range, such as hola.real() or hola.positive(), "
                    f"not {declared!r}."
                )
        if len(by_path := cast(dict[str, Range], dict(leaves))) < len(leaves):
            raise HolaError("Two of the parameters have the same path: rename one.")
        if isinstance(params, Mapping) and list(params) == list(by_path):
            return cls(by_path, None)
        if isinstance(params, Mapping) and not all(isinstance(name, str) for name in params):
            raise HolaError("Each entry of params must be under a text name.")
        path_of = lambda keys, _: jax.tree_util.keystr(keys, simple=True, separator=".")
        whole = dict(params) if isinstance(params, Mapping) else params
        return cls(by_path, jax.tree.map_with_path(path_of, whole))

    def nested(self, by_path: Mapping[str, Array]) -> Tree:
        """Those values in the shape of the declaration."""
        if self.paths is None:
            return by_path
        return jax.tree.map(by_path.__getitem__, self.paths)

    def as_read(self, by_path: Arrays, effects: Arrays) -> Arrays:
        """The same for a user's function, which finds any latent effects beside them."""
        tree = cast(Arrays, self.nested(by_path))
        return Entries("parameter", {**tree, **effects}) if isinstance(tree, Mapping) else tree

    def flat(self, values: Tree) -> Mapping[str, Values]:
        """A user's values by path. They may be given so, or in a tree that lacks some."""
        if self.paths is None or values is None:
            return cast(Mapping[str, Values], values)
        return cast(Mapping[str, Values], dict(_leaves(values, "", self.by_path)))

    def are_several(self, values: Tree) -> bool:
        """Whether it is a list of such values, and not a tree that happens to be a sequence."""
        return isinstance(values, Sequence) and type(values) is not type(self.paths)


def _leaves(
    node: Tree, path: str, known: Mapping[str, Range] | None = None
) -> Iterator[tuple[str, object]]:
    """Among `known` paths, a list of numbers is one leaf. JAX would sort a dict's keys."""
    if known is not None and path and not any(x.startswith(f"{path}.") for x in known):
        children = []
    elif isinstance(node, Mapping):
        children = [(str(key), child) for key, child in node.items()]
    else:
        pairs = jax.tree.flatten_with_path(node, lambda x: x is not node)[0]
        children = [(jax.tree_util.keystr(keys, simple=True), x) for keys, x in pairs if keys]
    if not children:
        yield path, node
    for key, child in children:
        if child is not None or isinstance(node, Mapping) and known is None:
            yield from _leaves(child, f"{path}.{key}" if path else key, known)

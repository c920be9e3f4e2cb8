"""Immutable pytrees, and the few things done to whole trees on the host."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")

Array = Any
"""A NumPy array on the host or a JAX array in a kernel. Pytrees hold either."""

Shapes = dict[str, list[int]]


def static(**options: Any) -> Any:
    """Mark a field as structure, which `jit` compiles for, rather than data."""
    return dataclasses.field(metadata={"static": True}, **options)


def per_record(**options: Any) -> Any:
    """Mark a field as an array whose last axis has the records."""
    return dataclasses.field(metadata={"per_record": True}, **options)


def map_records(function: Callable[[Array], Array], tree: T) -> T:
    """A dataclass after a function of each array in its `per_record` fields."""
    fields = dataclasses.fields(tree)  # type: ignore[arg-type]
    marked = [field.name for field in fields if "per_record" in field.metadata]
    changed = {name: jax.tree.map(function, getattr(tree, name)) for name in marked}
    return dataclasses.replace(tree, **changed)  # type: ignore[type-var]


def some_records(tree: T, rows: np.ndarray) -> T:
    """A dataclass with each of its `per_record` fields cut down to some rows."""
    return map_records(lambda leaf: leaf[..., rows], tree)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static, per_record))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can pass through `jit` and `vmap`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@pytree
class AsStored:
    """A large matrix that keeps its own precision where that is lower than the working one."""

    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def row_squares(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of squares of each row, on the host."""
        return np.einsum("c,rc,rc->r", weights, self.values, self.values, dtype=float)

    def column_squares(self) -> np.ndarray:
        """The sum of squares of each column, on the host."""
        return np.einsum("rc,rc->c", self.values, self.values, dtype=float)

    def times(self, columns: Array) -> Array:
        """The matrix times some columns, in their precision."""
        return (self.values @ columns.astype(self.values.dtype)).astype(columns.dtype)

    def transposed_times(self, columns: Array) -> Array:
        """The matrix's transpose times some columns, in their precision."""
        return (columns.T.astype(self.values.dtype) @ self.values).T.astype(columns.dtype)


def stack(trees: Sequence[T]) -> T:
    """Stack trees of equal shapes along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def cast(tree: T, dtype: str) -> T:
    """Give floats the working precision and make integers 32 bits wide."""

    def convert(leaf: Array) -> Array:
        if isinstance(leaf, AsStored):
            is_lower = leaf.values.dtype.itemsize < np.dtype(dtype).itemsize
            return leaf if is_lower else AsStored(convert(leaf.values))
        leaf = np.asarray(leaf)
        return leaf.astype({"f": dtype, "i": "int32"}.get(leaf.dtype.kind, leaf.dtype), copy=False)

    return jax.tree.map(convert, tree, is_leaf=lambda part: isinstance(part, AsStored))


def in_single_precision(tree: T) -> T:
    """A tree with its floats in 32 bits, in a kernel."""

    def convert(leaf: Array) -> Array:
        return leaf.astype(np.float32) if np.result_type(leaf).kind == "f" else leaf

    return jax.tree.map(convert, tree)


def shapes_of(tree: Any) -> Shapes:
    """The shape of each array of a tree, under its path."""
    return {_name(path): list(np.shape(leaf)) for path, leaf in jax.tree.leaves_with_path(tree)}


def largest(tables: Sequence[Shapes]) -> Shapes:
    """For each path, the smallest shape that holds them all."""
    paths = dict.fromkeys(path for table in tables for path in table)
    return {
        path: np.max([table[path] for table in tables if path in table], axis=0).tolist()
        for path in paths
    }


def pad_to(tree: T, shapes: Shapes) -> T:
    """Append zeros along each axis that is shorter than `shapes` asks."""

    def pad(path: tuple[Any, ...], leaf: Array) -> Array:
        extra = np.subtract(shapes.get(_name(path), np.shape(leaf)), np.shape(leaf)).clip(0)
        return np.pad(leaf, [(0, after) for after in extra]) if extra.any() else leaf

    return jax.tree.map_with_path(pad, tree)


def pad_alike(trees: Sequence[T]) -> list[T]:
    """Pad trees of one structure with zeros until they have the same shapes.

    Models, plans and states are laid out so that appended zeros change no posterior. Padded
    replicates therefore share one compilation, and can be stacked for `vmap`.
    """
    shapes = largest([shapes_of(tree) for tree in trees])
    return [pad_to(tree, shapes) for tree in trees]


def unpadded(tree: T, like: T) -> T:
    """Cut each array back to the shape it has in `like`."""
    return jax.tree.map(lambda leaf, small: leaf[tuple(map(slice, small.shape))], tree, like)


def named_leaves(tree: Any) -> dict[str, np.ndarray]:
    """The arrays of a tree under their paths, such as "effects/random/0"."""
    return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def from_named_leaves(like: T, leaves: dict[str, np.ndarray], prefix: str) -> T:
    """Undo `named_leaves` for the subtree under `prefix`, whose structure `like` gives."""
    return jax.tree.map_with_path(lambda path, _: leaves[f"{prefix}/{_name(path)}"], like)


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")

"""Immutable records that are JAX pytrees, without importing JAX."""

from __future__ import annotations

import dataclasses
import importlib.util
import sys
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar, dataclass_transform

import numpy as np

from .arrays import convert, is_array, leader, like
from .types import Array, Backend, Namespace, Precision

Kind = TypeVar("Kind", bound="Record")
_unregistered: list[type[Record]] = []
_PRECISIONS = {None: None, "single": np.dtype(np.float32), "double": np.dtype(np.float64)}


def static(**options: Any) -> Any:
    """A field that holds no arrays. JAX compares it instead of tracing it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Record:
    """Subclasses become frozen dataclasses. One with its own `__init__` calls `_fill`."""

    _dynamic: tuple[str, ...]
    _static: tuple[str, ...]

    def __init_subclass__(cls) -> None:
        own_init = "__init__" in cls.__dict__
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False, init=not own_init)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._dynamic = tuple(f.name for f in fields if not f.metadata.get("static"))
        cls._static = tuple(f.name for f in fields if f.metadata.get("static"))
        _unregistered.append(cls)

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        if _unregistered:
            register_pytrees()
        return super().__new__(cls)

    def _fill(self, **fields: object) -> Self:
        self.__dict__.update(fields)
        return self

    def _replace(self, **changes: object) -> Self:
        kept = {name: _stored(self, name) for name in self._dynamic + self._static}
        return assemble(type(self), **kept | changes)

    def _children(self) -> dict[str, object]:
        """Its subtrees as JAX sees them, by name."""
        return {name: _stored(self, name) for name in self._dynamic}

    @classmethod
    def _from_children(cls, statics: tuple[object, ...], children: Iterable[object]) -> Self:
        fields = zip(cls._dynamic + cls._static, (*children, *statics), strict=True)
        return assemble(cls, **dict(fields))

    def __repr__(self) -> str:
        shown = (name for name in self._dynamic + self._static if not name.startswith("_"))
        values = ((name, getattr(self, name)) for name in shown)
        return f"{type(self).__name__}({', '.join(f'{n}={_brief(v)}' for n, v in values)})"


class Movable(Record):
    """A record that users can move between backends."""

    def to(self, backend: Backend, *, precision: Precision | None = None) -> Self:
        """A copy with every array on another backend's default device.

        Args:
            backend: "numpy", "jax" or "cupy".
            precision: "single" or "double" to convert; by default it is kept.

        Examples:
            >>> wdeim.pod(np.eye(3)).to("numpy", precision="single").modes.dtype
            dtype('float32')
        """
        if precision not in _PRECISIONS:
            raise ValueError(f"precision must be 'single', 'double' or None, got {precision!r}")
        return map_arrays(lambda x: convert(x, backend, _PRECISIONS[precision]), self)


def assemble(cls: type[Kind], **fields: object) -> Kind:
    """Make a record from fields that are known to be valid, without its constructor's checks."""
    return cls.__new__(cls)._fill(**fields)


def _stored(record: Record, name: str) -> Any:
    """A field as it was given, also where reading it would compute something."""
    own = vars(record)
    return own[name] if name in own else getattr(record, name)


def map_arrays(function: Callable[[Array], Array], tree: Any) -> Any:
    """Apply a function to each array in nested records, containers and JAX pytrees."""
    if is_array(tree):
        return function(tree)
    if isinstance(tree, Record):
        return tree._replace(**{n: map_arrays(function, _stored(tree, n)) for n in tree._dynamic})
    if type(tree) in (tuple, list):
        return type(tree)(map_arrays(function, item) for item in tree)
    if type(tree) is dict:
        return {key: map_arrays(function, item) for key, item in tree.items()}
    if tree is not None and "jax" in sys.modules:
        return sys.modules["jax"].tree.map(lambda x: function(x) if is_array(x) else x, tree)
    return tree


def arrays_in(tree: object) -> list[Array]:
    found: list[Array] = []

    def note(x: Array) -> Array:
        found.append(x)
        return x

    map_arrays(note, tree)
    return found


def register_pytrees() -> None:
    """Tell JAX about the record types now, or else as soon as it is imported."""
    tree_util = getattr(sys.modules.get("jax"), "tree_util", None)
    if tree_util is None:
        if _AfterJaxImport not in map(type, sys.meta_path):
            sys.meta_path.insert(0, _AfterJaxImport())
        return
    while _unregistered:
        _register(tree_util, _unregistered.pop())


def _register(tree_util: Namespace, cls: type[Record]) -> None:
    def flatten(record: Record) -> tuple[Any, Any]:
        children = [(tree_util.GetAttrKey(name), x) for name, x in record._children().items()]
        return children, tuple(getattr(record, name) for name in cls._static)

    tree_util.register_pytree_with_keys(cls, flatten, cls._from_children)
    if not cls._static:
        importlib.import_module("jax.export").register_pytree_node_serialization(
            cls,
            serialized_name=f"wdeim.{cls.__name__}",
            serialize_auxdata=lambda statics: b"",
            deserialize_auxdata=lambda data: (),
        )


class _AfterJaxImport:
    """An import hook, so that records made before `import jax` are pytrees after it."""

    def __init__(self) -> None:
        self._searching = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> Any:
        if name != "jax" or self._searching:
            return None
        self._searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: Namespace) -> None:
                execute(module)
                register_pytrees()

            spec.loader.exec_module = execute_and_register
        return spec


def _brief(value: object) -> str:
    if is_array(value):
        return f"<array {tuple(value.shape)}>"
    return getattr(value, "__name__", None) or repr(value)


def in_one_place(record: Kind, *examples: Array | None) -> Kind:
    """With all arrays in the library and the precision that lead among them and the examples."""
    reference = leader(*examples, *arrays_in(record))
    return map_arrays(lambda x: like(x, reference), record)

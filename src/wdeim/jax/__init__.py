"""Automatic hyper-reduction of JAX code. Importing this module imports JAX."""

from .._backend.libraries.standard import optional_import as _optional_import

_optional_import("jax", "jax")

from ._restrict import AutoSampled, restrict  # noqa: E402

__all__ = ["AutoSampled", "restrict"]

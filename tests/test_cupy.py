"""The few CuPy-only lines, without a GPU: against CuPy's real signatures and its pitfalls."""

import contextlib
import inspect
import re
import sys
import types

import array_api_strict as strict
import numpy as np
import pytest
from oracles import assert_close, definite, gaussian
from test_architecture import SOURCE

from wdeim._backend import arrays, linalg


def test_every_name_and_call_exists_in_the_real_cupy():
    cupy = pytest.importorskip("cupy")
    import array_api_compat.cupy as xp
    import cupyx

    text = "".join(path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py"))
    for module, name in set(re.findall(r"\bxp\.(linalg\.)?([a-z]\w+)", text)):
        assert hasattr(xp.linalg if module else xp, name), name
    inspect.signature(cupy.linalg.qr).bind("a", mode="r")
    inspect.signature(cupy.linalg.svd).bind("a", full_matrices=False)
    inspect.signature(cupyx.errstate).bind(linalg="raise")
    assert all(hasattr(cupy.ndarray, name) for name in ("get", "device", "mT"))
    assert hasattr(cupy.cuda.Device, "synchronize") and hasattr(
        cupy.cuda.runtime, "getDeviceProperties"
    )
    if not cupy.is_available():
        with pytest.raises(ImportError, match="no CUDA device"):
            arrays.convert(np.ones(2), "cupy")


@pytest.fixture
def like_cupy(monkeypatch):
    """array-api-strict arrays that are taken for CuPy's, with routines that misbehave as its do."""
    state = {"linalg": "ignore"}

    @contextlib.contextmanager
    def errstate(*, linalg):
        state["linalg"] = linalg
        try:
            yield
        finally:
            state["linalg"] = "ignore"

    def cholesky(a):
        try:
            return strict.asarray(np.linalg.cholesky(np.asarray(a)))
        except np.linalg.LinAlgError:
            if state["linalg"] == "raise":
                raise
            return a  # Finite, and wrong.

    def solve_triangular(a, b, lower=False):
        a, b = np.asarray(a), np.asarray(b)
        cast = (b if np.iscomplexobj(a) else b.real).astype(a.dtype)
        return strict.asarray(np.linalg.solve((np.tril if lower else np.triu)(a), cast))

    def qr(a, mode):
        return strict.asarray(np.linalg.qr(np.asarray(a), mode))

    module = types.SimpleNamespace
    monkeypatch.setattr(linalg, "is_cupy", lambda x: True)
    monkeypatch.setattr(strict.linalg, "cholesky", cholesky)
    monkeypatch.setitem(
        sys.modules, "cupy", module(ndarray=type("ndarray", (), {}), linalg=module(qr=qr))
    )
    monkeypatch.setitem(sys.modules, "cupyx", module(errstate=errstate))
    monkeypatch.setitem(
        sys.modules, "cupyx.scipy.linalg", module(solve_triangular=solve_triangular)
    )
    return strict.asarray


def test_cupys_pitfalls_are_avoided(like_cupy, rng):
    assert np.isnan(arrays.to_host(linalg.cholesky(like_cupy(-np.eye(3))))).all()
    lower, b = (
        np.linalg.cholesky(definite(rng, 5, 9)).astype(np.float32),
        gaussian(rng, 5, 2, complex_=True),
    )
    solution = arrays.to_host(linalg.solve_triangular(like_cupy(lower), like_cupy(b), lower=True))
    assert_close(lower @ solution, b, 1e-14)
    r = arrays.to_host(linalg.r_factor(like_cupy(b)))
    assert_close(r.conj().T @ r, b.conj().T @ b, 1e-14)

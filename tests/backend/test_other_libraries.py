"""What is particular to PyTorch and pandas. PyTorch's values are in the backend matrix."""

import numpy as np
import pandas as pd
import pytest
from oracles import assert_close, gaussian, tridiagonal

import wdeim


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def rom(torch):
    term = wdeim.Pointwise(lambda x, mu: -(x**3))
    model = wdeim.Model(linear=(lambda mu: -mu[0], np.eye(3)), nonlinear=term)
    return wdeim.reduce(model, wdeim.Basis(torch.eye(3, 2, dtype=torch.float64)))


@pytest.mark.matrix
def test_gradients_flow_through_products_and_explicit_steps(torch, rom, rng):
    basis = wdeim.pod(torch.asarray(gaussian(rng, 5, 4)), tridiagonal(5), rank=2, center=True)
    x = torch.asarray(rng.uniform(1, 2, (5, 2))).requires_grad_()
    for function in (
        basis.project,
        basis.weight.norm,
        wdeim.deim(basis).project,
        lambda x: wdeim.pivoted_qr(x).r,
        lambda x: rom.rhs(0.0, x.T, x),
        *(
            lambda x, method=method: rom.solve(x.T, [0, 0.1], x, method=method, substeps=2).states
            for method in ("rk4", "explicit_euler", "semi_implicit")
        ),
    ):
        assert torch.autograd.gradcheck(function, x, fast_mode=True)


@pytest.mark.matrix
def test_a_gradient_that_cannot_flow_is_refused(torch, rom, rng):
    x = torch.asarray(rng.uniform(1, 2, (5, 2))).requires_grad_()
    late = rom.with_closure(lambda t, a, mu, w: -x[0, 0] * a if t > 0.05 else 0 * a)
    for call in (
        lambda: wdeim.pod(x),
        lambda: wdeim.pod(x.detach(), x[:, 0]),
        lambda: wdeim.Basis(x),
        lambda: wdeim.eim(x),
        lambda: wdeim.IncrementalPOD(rtol=0.1).update(x),
        lambda: wdeim.balance_fields(x, [3, 2]),
        lambda: rom.solve([1.0, 1.0], x[:1, 0], [1.0]),
        lambda: rom.solve([1.0, 1.0], [0, 0.1], x, method="sdirk2"),
        lambda: rom.solve(x.T, [0, 0.1], [1.0], rtol=1e-3),
        lambda: late.solve([1.0, 1.0], [0, 0.1], [1.0], method="implicit_euler"),
        lambda: rom.solve_steady(x),
    ):
        with pytest.raises(TypeError, match=r"requires_grad.*detach"):
            call()
        with torch.no_grad():
            call()


@pytest.mark.matrix
@pytest.mark.filterwarnings("ignore:Sparse:UserWarning", "ignore:ComplexHalf:UserWarning")
def test_narrow_and_sparse_tensors(torch, rng):
    data, weight = torch.asarray(gaussian(rng, 20, 4)), tridiagonal(20)
    for narrow in (data.bfloat16(), data.half()):
        basis = wdeim.pod(narrow, torch.ones(20, dtype=narrow.dtype))
        assert basis.modes.dtype == torch.float32
        assert_close(basis.singular_values, np.linalg.svdvals(narrow.double().numpy()), 1e-6)
    dense = torch.asarray(weight.toarray())
    for sparse in (dense.to_sparse(), dense.to_sparse_csr(), dense.bfloat16().to_sparse(1)):
        assert_close(wdeim.pod(data, sparse).modes, wdeim.pod(data.numpy(), weight).modes, 1e-12)
    with pytest.raises(TypeError, match="sparse matrix.*to_dense"):
        wdeim.pod(data.to_sparse())
    with pytest.raises(TypeError, match="complex32 is not supported"):
        wdeim.pod(data.chalf())


def test_the_nullable_types_of_pandas(rng):
    data = gaussian(rng, 20, 3).round(1) * [1, 10, 1]
    frame = pd.DataFrame(data).astype({0: "Float64", 1: "Int64"})
    basis = wdeim.pod(frame, pd.Series(range(1, 21), dtype="Int32"))
    assert_close(basis.modes, wdeim.pod(data, np.arange(1, 21)).modes, 1e-14)
    assert wdeim.pod(frame.astype("Float32")).modes.dtype == np.float32
    assert wdeim.deim(basis, include=pd.Series([7], dtype="Int64")).indices[0] == 7
    frame.iloc[4, 1] = pd.NA
    with pytest.raises(ValueError, match="NaN at row 4, column 1"):
        wdeim.pod(frame)
    with pytest.raises(TypeError, match="must hold numbers"):
        wdeim.pod(frame.astype("string"))

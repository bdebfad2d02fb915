"""POD, point selection and reconstruction, beside SciPy, pyMOR, opinf and low-rank-toolbox."""

import functools

import low_rank_toolbox
import numpy as np
import opinf
import scipy.linalg
from pymor.algorithms.ei import deim as pymor_deim
from pymor.algorithms.pod import pod as pymor_pod
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

import wdeim
from wdeim._backend.arrays import to_host
from wdeim._examples.square import Square, corner_peaks

from .harness import Entry

SIGMA = "largest relative error of σ"
_EXACT = {}


@functools.cache
def example_3(tiny):
    side, samples, rank = (24, 8, 10) if tiny else (316, 25, 60)
    return corner_peaks(side, samples), Square(side).mass, rank


def exact_values(name, snapshots, weight=None):
    """By LAPACK's Householder QR, with the weight applied to the orthonormal factor."""
    if name not in _EXACT:
        if weight is not None:
            q, r = scipy.linalg.qr(snapshots, mode="economic")
            snapshots = scipy.linalg.cholesky(q.T @ (weight @ q)) @ r
        _EXACT[name] = scipy.linalg.svdvals(snapshots)
    return _EXACT[name]


def compare_pod(bench, work, snapshots, weight, rank, exact, target, *, with_svds=False):
    def error(values):
        values = to_host(values)[:rank]
        return abs(values / exact[:rank] - 1).max() if len(values) == rank else 1.0

    data, vectors = bench.array(snapshots), NumpyVectorSpace.from_numpy(snapshots)
    product = None if weight is None else NumpyMatrixOperator(weight)
    # The targets for POD are set for NumPy; on other backends they are against that.
    target = target if bench.backend == "numpy" else None
    rivals = [Entry("pyMOR", lambda: pymor_pod(vectors, product, rank)[1], error, target)]
    if bench.backend != "numpy":
        rivals.append(
            Entry(
                "wdeim on NumPy",
                lambda: wdeim.pod(snapshots, weight, rank=rank).singular_values,
                error,
            )
        )
    elif with_svds:
        rivals += [
            Entry(
                "scipy.linalg.svd",
                lambda: scipy.linalg.svd(snapshots, False, check_finite=False)[1],
                error,
                8,
            ),
            Entry(
                "opinf",
                lambda: opinf.basis.PODBasis(num_vectors=rank).fit(snapshots).svdvals,
                lambda s: error(s * exact[0] / s[0]),
                8,
            ),
        ]
    ours = Entry(
        "wdeim", lambda: wdeim.pod(data, weight, rank=rank), lambda b: error(b.singular_values)
    )
    bench.compare(work, SIGMA, ours, *rivals)


def pod(bench):
    snapshots, mass, rank = example_3(bench.tiny)
    compare_pod(
        bench,
        "POD, Example 3",
        snapshots,
        None,
        rank,
        exact_values("plain", snapshots),
        1,
        with_svds=True,
    )
    compare_pod(
        bench,
        "POD, Example 3, mass matrix",
        snapshots,
        mass,
        rank,
        exact_values("mass", snapshots, mass),
        3,
    )


def hard_pod(bench):
    snapshots, _, rank = example_3(bench.tiny)
    noise = np.random.default_rng(0).normal(size=snapshots.shape)
    mixing = np.linalg.qr(noise[: noise.shape[1]])[0]
    slow = (noise / np.arange(1, noise.shape[1] + 1)) @ mixing
    for name, data in (("noisy", snapshots + 1e-3 * noise), ("σᵢ ~ 1/i", slow)):
        exact = exact_values(name, data)
        for order in "CF" if bench.backend == "numpy" else "C":
            ordered = np.asarray(data, order=order)
            compare_pod(bench, f"POD, {name}, {order} order", ordered, None, rank, exact, 1)


def inverse_norm(modes):
    return lambda rows: 1 / scipy.linalg.svdvals(modes[to_host(rows)])[-1]


def selection(bench):
    snapshots, _, rank = example_3(bench.tiny)
    modes = wdeim.pod(snapshots, rank=rank).modes
    shape = bench.size((200_000, 100), (500, 10))
    random = np.linalg.qr(np.random.default_rng(0).normal(size=shape))[0]
    for name, host, target in (("Example 3 modes", modes, 4), ("random modes", random, 8)):
        compare_pivots(bench, f"Q-DEIM, {name}", host, target)

    data, vectors, error = (
        bench.array(modes),
        NumpyVectorSpace.from_numpy(modes),
        inverse_norm(modes),
    )
    bench.compare(
        "Greedy DEIM",
        "‖(SᵀU)⁺‖₂",
        Entry("wdeim", lambda: wdeim.select(data, method="deim"), error),
        Entry("pyMOR", lambda: pymor_deim(vectors, pod=False)[0], error, 2),
    )
    bench.compare(
        "Strong RRQR, η = 1.05",
        "‖(SᵀU)⁺‖₂",
        Entry("wdeim", lambda: wdeim.select(data), error),
        Entry("low-rank-toolbox", lambda: low_rank_toolbox.sQDEIM(modes, eta=1.05), error, 5),
    )
    fewer = wdeim.pod(corner_peaks(*bench.size((200, 15), (24, 8))), rank=rank).modes
    moved, error = bench.array(fewer), inverse_norm(fewer)
    bench.compare(
        "Twice as many points as modes",
        "‖(SᵀU)⁺‖₂",
        Entry("wdeim", lambda: wdeim.select(moved, points=2 * rank), error),
        Entry("low-rank-toolbox gpode", lambda: low_rank_toolbox.gpode(fewer, rank), error, 3),
    )


def fitted(bench):
    snapshots, mass, rank = example_3(bench.tiny)
    data, unseen = (
        bench.array(snapshots),
        bench.array(corner_peaks(*bench.size((316, 11), (24, 5)))),
    )

    def excess(interp):
        split = interp.split_error(unseen)
        return np.linalg.norm(to_host(split.total)) / np.linalg.norm(to_host(split.best))

    for name, weight in (
        ("Fitted points", None),
        ("Fitted points, mass matrix", wdeim.Weight(mass)),
    ):
        basis = wdeim.pod(data, weight, rank=rank)
        fit = functools.partial(wdeim.deim, basis, selector="fitted", snapshots=data)
        bench.compare(
            name,
            "unseen error over the best",
            Entry("wdeim", fit, excess),
            Entry("strong RRQR", functools.partial(wdeim.deim, basis), excess),
            Entry("the POD", functools.partial(wdeim.pod, data, weight, rank=rank), None, 1 / 3),
        )


def compare_pivots(bench, work, modes, target):
    # LAPACK gets the layout that it needs no copy for, and does not form Q.
    columns, data = np.asfortranarray(modes.T), bench.array(modes)

    def lapack():
        return scipy.linalg.qr(columns, mode="raw", pivoting=True, check_finite=False)[2][
            : len(columns)
        ]

    def heights(rows):
        return abs(np.linalg.qr(columns[:, to_host(rows)], mode="r").diagonal())

    expected = lapack()

    def error(rows):
        """Zero for LAPACK's pivots, and rounding level where symmetry ties them."""
        return abs(heights(rows) / heights(expected) - 1).max()

    ours = Entry("wdeim", lambda: wdeim.select(data, method="qdeim"), error)
    bench.compare(
        work, "deviation from LAPACK's diag(R)", ours, Entry("LAPACK geqp3", lapack, error, target)
    )


def reconstruction(bench):
    snapshots, _, rank = example_3(bench.tiny)
    fields = snapshots[:, : bench.size(512, 8)]
    interp = wdeim.deim(wdeim.pod(bench.array(snapshots), rank=rank))
    samples = bench.array(fields[to_host(interp.support)])
    modes, coefficients = interp.basis.modes, interp.coefficients(samples)

    def error(rebuilt):
        return abs(to_host(rebuilt) - fields).max() / abs(fields).max()

    bench.compare(
        f"Reconstruction of {fields.shape[1]} fields",
        "largest relative error",
        Entry("wdeim", lambda: interp.reconstruct(samples), error),
        Entry("one bare GEMM", lambda: modes @ coefficients, error, 1 / 1.1),
    )


def end_to_end(bench):
    def functions(count):
        return 1 / (1 + 30 * (np.linspace(0, 1, 1000)[:, None] - np.linspace(0, 1, count)) ** 2)

    def fit_and_apply(snapshots, unseen, weight=None, rank=20):
        return wdeim.deim(wdeim.pod(snapshots, weight, rank=rank)).project(unseen)

    def script():
        modes = scipy.linalg.svd(snapshots, full_matrices=False)[0][:, :20]
        rows = scipy.linalg.qr(modes.T, pivoting=True, mode="economic")[2][:20]
        return modes @ scipy.linalg.solve(modes[rows], unseen[rows])

    def error(rebuilt, unseen):
        return abs(to_host(rebuilt) - unseen).max() / abs(unseen).max()

    snapshots, unseen = functions(50), functions(37)
    moved = bench.array(snapshots), bench.array(unseen)
    small_error = functools.partial(error, unseen=unseen)
    bench.compare(
        "1,000 × 50, end to end",
        "largest relative error",
        Entry("wdeim", lambda: fit_and_apply(*moved), small_error),
        Entry("SciPy script", script, small_error, 0.8 if bench.backend == "numpy" else 0.5),
    )
    if bench.backend != "numpy":
        large, mass, rank = example_3(bench.tiny)
        data, large_error = bench.array(large), functools.partial(error, unseen=large[:, :4])
        bench.compare(
            "POD and W-DEIM, mass matrix",
            "largest relative error",
            Entry("wdeim", lambda: fit_and_apply(data, data[:, :4], mass, rank), large_error),
            Entry(
                "wdeim on NumPy",
                lambda: fit_and_apply(large, large[:, :4], mass, rank),
                large_error,
                0.5,
            ),
        )

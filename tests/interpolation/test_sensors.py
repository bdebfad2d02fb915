"""Points fitted to snapshots, groups of rows, and missing samples, against brute force."""

import itertools

import dask.array as da
import jax
import numpy as np
import pytest
import scipy.sparse.linalg
from oracles import assert_close, definite, gaussian, graded_mass, root
from simulated import h1, pulse
from variants import slow

import wdeim
from wdeim._examples.square import Square, corner_peaks
from wdeim._selection import exchange

FRONTS = np.tanh((np.linspace(0, 1, 90)[:, None] - np.linspace(0.1, 0.9, 40) ** 2) / 0.05)


def excess(interp, snapshots):
    split = interp.split_error(snapshots)
    return np.linalg.norm(split.total) / np.linalg.norm(split.best)


@pytest.mark.parametrize("complex_", [False, True])
def test_the_predicted_changes_are_the_true_ones(rng, complex_):
    table = exchange.Table(
        *(gaussian(rng, 14, n, complex_=complex_) for n in (4, 3)), rng.uniform(size=14)
    )

    def error(rows):
        inverse = np.linalg.pinv(table.modes[rows])
        return (
            np.linalg.norm(
                inverse @ np.hstack([table.misses[rows], np.diag(table.noise[rows] ** 0.5)])
            )
            ** 2
        )

    fit = exchange._Fit.of(table, np.arange(4))
    swaps = exchange._swaps(*table, *exchange._swap_terms(fit, table.noise[:4], 0))
    for row, slot in itertools.product(range(4, 14), range(4)):
        assert fit.error + swaps[row, slot] == pytest.approx(
            error(np.where(np.arange(4) == slot, row, range(4)))
        )
    singles = exchange._additions(*table, *exchange._addition_terms(fit))
    assert_close(fit.error + singles[4:], [error([0, 1, 2, 3, row]) for row in range(4, 14)], 1e-12)
    pairs = np.arange(4, 14).reshape(5, 2)
    changes = exchange._group_additions(*(x[pairs] for x in table), fit)
    assert_close(fit.error + changes, [error([0, 1, 2, 3, *pair]) for pair in pairs], 1e-12)


@pytest.mark.parametrize("name", ["L2", *slow("H1")])
def test_fitted_points_are_near_the_best_approximation_at_unseen_parameters(name):
    snapshots, unseen = corner_peaks(100, 25), corner_peaks(100, 11)
    modes = wdeim.pod(snapshots, Square(100).weight(name), rank=39)
    for basis in map(modes.truncate, (10, 20, 39)):
        fitted, strong = (
            wdeim.deim(basis, selector="fitted", snapshots=snapshots),
            wdeim.deim(basis),
        )
        assert excess(fitted, unseen) < min(1.4, excess(strong, unseen))
        assert fitted.error_constant() < 2.5 * strong.error_constant()


@pytest.mark.parametrize("points", [6, 9])
def test_fitted_points_on_every_backend(on, rng, monkeypatch, points):
    monkeypatch.setattr(exchange, "_CANDIDATE_ENTRIES", 120)
    weight = graded_mass(rng, 90)
    basis = wdeim.pod(on(FRONTS), weight, rank=6, center=True)
    rows = on.host(
        wdeim.deim(basis, selector="fitted", snapshots=on(FRONTS), points=points).indices
    )
    basis = wdeim.pod(FRONTS, weight, rank=6, center=True)
    assert excess(wdeim.deim(basis, indices=rows), FRONTS) - 1 < 0.8 * (
        excess(wdeim.deim(basis, points=points), FRONTS) - 1
    )


@pytest.mark.parametrize("variant", ["scaled", "pointwise", "generalized"])
@pytest.mark.parametrize("kind", ["diagonal", "stiff", "dense", "factor", "operator"])
def test_fitted_points_with_every_weight(rng, kind, variant):
    variant = "scaled" if (kind, variant) == ("operator", "generalized") else variant
    weight = {
        "diagonal": rng.uniform(0.5, 2, 90),
        "stiff": h1(90),
        "dense": definite(rng, 90, 9, complex_=True),
        "factor": wdeim.Weight.from_factor(root(graded_mass(rng, 90), 90).T),
        "operator": scipy.sparse.linalg.aslinearoperator(graded_mass(rng, 90)),
    }[kind]
    basis = wdeim.pod(1e200 * FRONTS, weight, rank=6)
    fitted = wdeim.deim(basis, variant=variant, selector="fitted", snapshots=1e200 * FRONTS)
    assert excess(fitted, FRONTS) < excess(wdeim.deim(basis, variant=variant), FRONTS)


@pytest.mark.parametrize("points", [6, 10])
def test_fitted_points_keep_to_the_constraints(points):
    basis, banned = wdeim.pod(FRONTS, rank=6), np.arange(90) % 3 == 0
    options = {"points": points, "include": [50, 7], "exclude": banned}
    fitted = wdeim.deim(basis, selector="fitted", snapshots=FRONTS, **options)
    assert fitted.indices[:2].tolist() == [50, 7] and not banned[fitted.indices].any()
    assert len(set(fitted.indices)) == points and excess(fitted, FRONTS) < excess(
        wdeim.deim(basis, **options), FRONTS
    )
    cheap = wdeim.deim(
        basis, selector="fitted", snapshots=FRONTS, points=points, costs=1 + 9.0 * ~banned
    )
    assert banned[cheap.indices].all()


def test_fitted_points_of_stored_and_distributed_snapshots(tmp_path, monkeypatch):
    monkeypatch.setattr(exchange, "_CANDIDATE_ENTRIES", 120)
    np.save(tmp_path / "data.npy", FRONTS)
    stored, lazy = np.load(tmp_path / "data.npy", mmap_mode="r"), da.from_array(FRONTS, (40, -1))
    found = [
        wdeim.deim(
            wdeim.pod(first, h1(90), rank=6), selector="fitted", snapshots=second
        ).indices.tolist()
        for first, second in (
            (FRONTS, FRONTS),
            (stored, stored),
            (lazy, lazy),
            (FRONTS, lazy),
            (lazy, FRONTS),
        )
    ]
    assert found == found[:1] * 5


def test_fitted_points_when_there_is_nothing_to_fit_or_a_mistake():
    basis = wdeim.pod(FRONTS[:, ::8])
    assert np.array_equal(
        wdeim.deim(basis, selector="fitted", snapshots=FRONTS[:, ::8]).indices,
        wdeim.deim(basis).indices,
    )
    for options, message in (
        ({}, "go together"),
        ({"snapshots": FRONTS.T}, "transpose would fit"),
        ({"snapshots": FRONTS, "points": 3}, r"truncate\(3\)"),
        ({"snapshots": np.where(FRONTS > 0.99, np.inf, FRONTS)}, "Inf at row"),
    ):
        with pytest.raises(ValueError, match=message):
            wdeim.deim(basis, selector="fitted", **options)


def test_constraints_that_hide_a_mode_are_reported(on):
    x = np.linspace(0, 1, 100)
    basis = wdeim.pod(on(np.exp(-(((x[:, None] - [0.1, 0.5, 0.9]) / 0.03) ** 2)) * [3, 2, 1]))
    for name, value in (("exclude", x < 0.2), ("indices", [20, 50, 90]), ("include", [20, 50, 90])):
        with pytest.warns(UserWarning, match=f"this {name}, .* amplified"):
            assert on.host(wdeim.deim(basis, **{name: value}).error_constant()) > 1e4
    assert on.host(wdeim.deim(basis, exclude=x < 0.1).error_constant()) < 3


FLOW = np.vstack([pulse(30, 40, 0.2), np.roll(pulse(30, 40, 0.3), 7, axis=0), FRONTS[::3]])
PROBES = np.arange(90).reshape(3, 30).T


@pytest.mark.parametrize("selector", ["srrqr", "qdeim", "deim", "fitted"])
def test_whole_groups_are_chosen(on, selector):
    basis, options = wdeim.pod(on(FLOW), rank=7), {"selector": selector, "groups": PROBES}
    options |= {"snapshots": on(FLOW)} if selector == "fitted" else {}
    interp = wdeim.deim(basis, points=4, include=[35], exclude=[70, 71], **options)
    rows = on.host(interp.indices).reshape(4, 3)
    assert (
        np.array_equal(rows, PROBES[rows[:, 0]])
        and len({*rows[:, 0], 10, 11}) == 6
        and rows[0, 0] == 5
    )
    modes = on.host(basis.modes)
    expected = modes @ np.linalg.lstsq(modes[rows.ravel()], FLOW[rows.ravel()])[0]
    assert_close(on.host(interp.project(on(FLOW))), expected, on.tol(1e-12, 1e-4))


def test_exchanged_groups_are_near_the_best_of_all():
    """Single exchanges end in a local optimum."""
    basis = wdeim.pod(FLOW, rank=7)
    triples = PROBES[list(itertools.combinations(range(30), 3))].reshape(-1, 9)
    inverses, misses = np.linalg.pinv(basis.modes[triples]), FLOW - basis.project(FLOW)
    rows = wdeim.select(basis.modes, groups=PROBES)
    assert len(rows) == 9
    assert (
        np.linalg.norm(np.linalg.pinv(basis.modes[rows]))
        < 1.1 * np.linalg.norm(inverses, axis=(1, 2)).min()
    )
    rows = wdeim.deim(basis, selector="fitted", snapshots=FLOW, groups=PROBES).indices
    best = np.linalg.norm(inverses @ misses[triples], axis=(1, 2)).min()
    assert np.linalg.norm(np.linalg.pinv(basis.modes[rows]) @ misses[rows]) < 1.15 * best


def test_the_ways_to_name_groups():
    modes = wdeim.pod(FLOW, rank=7).modes
    expected = wdeim.select(modes, groups=PROBES, points=5)
    for groups in (np.tile(np.arange(30), 3), 10 * np.tile(np.arange(30), 3), PROBES.tolist()):
        assert np.array_equal(wdeim.select(modes, groups=groups, points=5), expected)
    for method in ("qdeim", "deim"):
        assert np.array_equal(
            *(wdeim.select(modes, method=method, groups=g) for g in (None, np.arange(90)))
        )
    ragged = [[0, 30], [10], [15, 45, 75], [20, 80], [29, 59, 89], [65]]
    rows = wdeim.select(modes, groups=ragged, points=5).tolist()
    assert sorted(np.isin(group, rows).mean() for group in ragged) == [0, 1, 1, 1, 1, 1]
    assert len(wdeim.geim(modes, np.eye(90), groups=PROBES, points=4).indices) == 12
    for options, message in (
        ({"groups": [[0, 1], [1, 2]]}, "row 1 twice"),
        ({"groups": np.ones(89, int)}, "label for each"),
        ({"groups": ragged, "points": 7}, "only 6 of the 6 groups"),
        ({"groups": ragged, "include": [1]}, "in no group"),
        ({"groups": PROBES, "include": [1], "exclude": [31]}, "also excluded"),
        ({"groups": ragged[:2]}, "tell only 3 of the 7 modes"),
    ):
        with pytest.raises(ValueError, match=message):
            wdeim.select(modes, **options)


@pytest.mark.parametrize("variant", ["scaled", "pointwise"])
def test_each_column_is_fitted_to_its_own_samples(on, rng, variant):
    weight, fields = graded_mass(rng, 90), FRONTS[:, :12] + 0.1 * gaussian(rng, 90, 12)
    basis = wdeim.pod(on(FRONTS), weight, rank=4, center=True)
    interp = wdeim.deim(basis, variant=variant, points=7)
    rows, modes, mean = map(on.host, (interp.support, basis.modes, basis.mean))
    missing = np.argsort(rng.uniform(size=(7, 12)), axis=0) < np.arange(12) % 5
    scales = weight.diagonal() ** (0.5 * (variant == "scaled"))
    expected = np.column_stack(
        [
            mean + modes @ np.linalg.lstsq(scales[s, None] * modes[s], scales[s] * (f - mean)[s])[0]
            for f, s in zip(fields.T, (rows[~mask] for mask in missing.T), strict=True)
        ]
    )
    samples, tolerance = np.where(missing, np.nan, fields[rows]), on.tol(1e-10, 1e-3)
    assert_close(on.host(interp.reconstruct(on(samples), missing=on(missing))), expected, tolerance)
    assert_close(
        on.host(interp.reconstruct(on(samples[:, 2]), missing=missing[:, 2])),
        expected[:, 2],
        tolerance,
    )
    stacked = (x.reshape(7, 3, 4).transpose(1, 0, 2) for x in (samples, missing))
    found = on.host(interp.reconstruct(on(next(stacked)), missing=next(stacked)))
    assert_close(found.transpose(1, 0, 2).reshape(90, 12), expected, tolerance)


def test_missing_samples_under_jit_with_a_factor_and_by_mistake(rng):
    basis = wdeim.pod(FRONTS, graded_mass(rng, 90), rank=4)
    inside = basis.expand(gaussian(rng, 4, 3))
    for interp in (wdeim.deim(basis, points=7), wdeim.deim(basis, points=7, variant="generalized")):
        missing = np.eye(len(interp.support), 3, dtype=bool)
        samples = np.where(missing, np.nan, inside[interp.support])
        assert_close(
            interp.reconstruct(np.ma.masked_invalid(samples), missing=missing), inside, 1e-10
        )
        assert_close(
            interp.reconstruct(samples[:, :1], missing=missing[:, 0]), inside[:, :1], 1e-10
        )
    assert_close(
        jax.jit(lambda x: interp.reconstruct(x, missing=jax.numpy.isnan(x)))(samples), inside, 1e-10
    )
    for mask, message in (
        (np.roll(missing, 1, axis=1), "not marked as missing, contains NaN at row 0, column 0"),
        (missing | [False, True, False], "all samples of column 1"),
        (missing.T, "must be a mask of the samples"),
        (3 * missing, "not indices"),
    ):
        with pytest.raises(ValueError, match=message):
            interp.reconstruct(samples, missing=mask)

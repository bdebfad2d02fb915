import numpy as np
import pytest
import scipy.linalg
from oracles import gaussian, orthonormal, textbook_deim

import wdeim
from wdeim._examples.square import corner_peaks

METHODS = ["srrqr", "qdeim", "deim"]


def inverse_norm(modes, rows):
    return 1 / scipy.linalg.svdvals(modes[rows])[-1]


@pytest.mark.parametrize("complex_", [False, True])
def test_selectors_against_their_definitions(on, rng, complex_):
    modes = orthonormal(rng, 400, 12, complex_)
    found = {method: on.host(wdeim.select(on(modes), method=method)) for method in METHODS}
    assert found["deim"].tolist() == textbook_deim(modes)
    assert np.array_equal(found["qdeim"], scipy.linalg.qr(modes.T, pivoting=True)[2][:12])
    assert complex_ or abs(modes @ np.linalg.inv(modes[found["qdeim"]])).max() > 1.05
    assert abs(modes @ np.linalg.inv(modes[found["srrqr"]])).max() <= 1.05
    assert inverse_norm(modes, found["srrqr"]) <= np.sqrt(1 + 1.05**2 * 12 * 388)


@pytest.mark.parametrize("method", METHODS)
def test_modes_need_not_be_orthonormal_or_of_one_size(rng, method):
    modes = gaussian(rng, 300, 6) * [1e8, 1, 1e-8, 1e4, 1, 1]
    rows = wdeim.select(modes, method=method)
    assert inverse_norm(np.linalg.qr(modes)[0], rows) < 25


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("points", [4, 12, 19])
def test_constraints(on, rng, method, points):
    modes = orthonormal(rng, 400, 12)
    free = on.host(wdeim.select(on(modes), method=method, points=points))
    assert len(set(free)) == points
    mask = np.isin(np.arange(400), free) | (np.arange(400) < 100)
    include = np.flatnonzero(~mask)[[5, 2]]
    rows = on.host(
        wdeim.select(on(modes), method=method, points=points, include=include, exclude=on(mask))
    )
    assert (
        len(set(rows)) == points and rows[:2].tolist() == include.tolist() and not mask[rows].any()
    )
    costs = np.where(mask, 1e3, 1.0)
    assert not mask[
        on.host(wdeim.select(on(modes), method=method, points=points, costs=on(costs)))
    ].any()


@pytest.mark.parametrize("method", ["qdeim", "deim"])
def test_including_the_first_points_continues_the_same_sequence(on, rng, method):
    modes = on(orthonormal(rng, 400, 12))
    rows = on.host(wdeim.select(modes, method=method))
    assert np.array_equal(on.host(wdeim.select(modes, method=method, include=rows[:5])), rows)
    assert np.array_equal(on.host(wdeim.select(modes, method=method, points=5)), rows[:5])


def test_costs_scale_the_pivots(rng):
    modes, costs = orthonormal(rng, 400, 12), rng.uniform(1, 3, 400)
    expected = scipy.linalg.qr(modes.T / costs, pivoting=True)[2][:12]
    assert np.array_equal(wdeim.select(modes, method="qdeim", costs=costs), expected)


def test_swaps_leave_forced_rows_alone_and_bound_the_others(rng):
    modes = orthonormal(rng, 400, 12)
    rows = wdeim.select(modes, include=[0, 1, 2], eta=1.0)
    assert rows[:3].tolist() == [0, 1, 2]
    assert abs(modes @ np.linalg.inv(modes[rows]))[:, 3:].max() <= 1 + 1e-12


@pytest.mark.parametrize("method", METHODS)
def test_redundant_forced_rows_are_fine_with_room_to_spare(rng, method):
    modes = orthonormal(rng, 50, 3)
    modes[1], modes[2] = modes[0], 0
    rows = wdeim.select(modes, method=method, include=[0, 1, 2], points=5)
    assert rows[:3].tolist() == [0, 1, 2] and np.linalg.matrix_rank(modes[rows]) == 3
    assert wdeim.select(modes, method=method, include=range(9), points=10)[:9].tolist() == [
        *range(9)
    ]
    with pytest.raises(ValueError, match="only 1 independent rows.*points=5"):
        wdeim.select(modes, method=method, include=[0, 1, 2])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"include": [1], "exclude": [1]}, ValueError, "row 1 is in include, but is also excluded"),
        ({"include": [1, 1]}, ValueError, "twice"),
        ({"include": [0, 1, 2, 3]}, ValueError, "points=4"),
        ({"include": [8]}, ValueError, "from 0 to 7"),
        ({"exclude": [-1]}, ValueError, "from 0 to 7"),
        ({"exclude": [0.5]}, TypeError, "integers"),
        ({"exclude": [True, False]}, ValueError, "mask of 2"),
        ({"exclude": range(6)}, ValueError, "only 2 of the 8"),
        ({"exclude": [0]}, ValueError, "rank-deficient on the rows that may be chosen"),
        ({"points": 9}, ValueError, "only 8 of the 8"),
        ({"costs": np.zeros(8)}, ValueError, "positive"),
        ({"costs": np.ones(3)}, ValueError, "one per row"),
    ],
)
def test_impossible_requests_say_why(options, error, words):
    with pytest.raises(error, match=words):
        wdeim.select(np.eye(8, 3), **options)


def test_oversampling_reaches_the_quality_of_gappy_pod_e():
    modes = wdeim.pod(corner_peaks(200, 15), rank=60).modes
    rows = wdeim.select(modes, points=120)
    assert len(set(rows)) == 120
    assert inverse_norm(modes, rows) <= 24
    assert np.array_equal(rows, wdeim.select(modes, points=120))

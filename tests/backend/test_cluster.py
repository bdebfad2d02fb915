"""A real Dask cluster of two worker processes on loopback."""

import os
import signal

import dask.array as da
import distributed
import numpy as np
import pytest
from oracles import (
    assert_close,
    graded_mass,
    with_spectrum,
)
from variants import slow

import wdeim


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


pytestmark = pytest.mark.xdist_group("cluster")


def assert_same_interpolant(found, expected):
    assert isinstance(found.basis.modes, da.Array)
    assert_close(found.basis.modes.compute(), expected.basis.modes, 1e-8)
    assert np.array_equal(found.indices, expected.indices)
    assert found.error_constant() == pytest.approx(expected.error_constant(), rel=1e-8)


@pytest.mark.parametrize(
    ("weighted", "method", "options"),
    [
        ("sparse", "auto", {}),
        *slow(
            ("sparse", "svd", {"variant": "pointwise", "selector": "qdeim", "points": 11}),
            ("diagonal", "gram", {"eta": 1.0, "exclude": range(100)}),
        ),
    ],
)
def test_a_cluster_gives_numpys_results(client, rng, weighted, method, options):
    snapshots = with_spectrum(rng, 3000, 200, 0.4 ** np.arange(200))
    order = rng.permutation(3000)
    weight = (
        graded_mass(rng, 3000)[order][:, order] if weighted == "sparse" else rng.uniform(1, 2, 3000)
    )

    def fit(data):
        return wdeim.deim(wdeim.pod(data, weight, rank=6, center=True, method=method), **options)

    lazy = da.from_array(snapshots, chunks=(800, -1))
    found, expected = fit(lazy), fit(snapshots)
    assert_same_interpolant(found, expected)
    assert found.basis.modes.chunks[0] == lazy.chunks[0]
    assert_close(found.project(lazy).compute(), expected.project(snapshots), 1e-8)


@pytest.mark.matrix
def test_losing_a_worker_midway(client, rng, monkeypatch):
    snapshots, weight = with_spectrum(rng, 3000, 200, 0.4 ** np.arange(200)), graded_mass(rng, 3000)
    expected = wdeim.deim(wdeim.pod(snapshots, weight, rank=6))
    lost = []

    def lose_a_worker(stage):
        if stage in ("forming the modes", "selecting points"):
            client.wait_for_workers(2, timeout=120)
            held = client.has_what()
            lost.append(max(held, key=lambda worker: len(held[worker])))
            assert held[lost[-1]]
            process = client.run(os.getpid, workers=lost[-1:])[lost[-1]]
            os.kill(process, signal.SIGKILL)

    monkeypatch.setattr(wdeim._progress, "announce", lose_a_worker)
    found = wdeim.deim(wdeim.pod(da.from_array(snapshots, chunks=(500, -1)), weight, rank=6))
    assert_same_interpolant(found, expected)
    assert len(set(lost)) == 2

"""Counting the waits for a device, with array-api-strict standing in for CuPy."""

import contextlib
from unittest import mock

import array_api_strict as strict
import numpy as np

import wdeim
from wdeim._examples.square import Square, corner_peaks

_READS = ("__bool__", "__int__", "__float__", "__complex__", "__index__")


def on_device(x):
    return strict.asarray(x, device=strict.Device("device1"))


def count(work):
    """How often `work()` reads a value from the device."""
    kind, reads, to_array = type(on_device(0.0)), [], strict.asarray

    def counted(method):
        return lambda *args, **kwargs: reads.append(1) or method(*args, **kwargs)

    def asarray(x, *args, **kwargs):
        result = to_array(x, *args, **kwargs)
        if isinstance(x, kind) and x.device != result.device:
            reads.append(1)
        return result

    with contextlib.ExitStack() as patches:
        patches.enter_context(mock.patch.object(strict, "asarray", asarray))
        for name in _READS:
            patches.enter_context(mock.patch.object(kind, name, counted(getattr(kind, name))))
        work()
    return len(reads)


def table(side, samples, rank, steps):
    snapshots, weight = on_device(corner_peaks(side, samples)), wdeim.Weight(Square(side).mass)
    basis = wdeim.pod(snapshots, weight, rank=rank)
    interp = wdeim.deim(basis)
    model = wdeim.Model(nonlinear=wdeim.Pointwise(lambda x, mu: -mu[0, ...] * x * x * x))
    rom, params = wdeim.reduce(model, basis.truncate(4), interp), on_device(np.ones((8, 1)))

    def solve(**options):
        return lambda: rom.solve(
            on_device(np.full(4, 0.01)), [0, 0.1], params, substeps=steps, **options
        )

    work = {
        "pod": lambda: wdeim.pod(snapshots, weight, rank=rank),
        **{
            f"select, {m}": lambda m=m: wdeim.select(basis.modes, method=m)
            for m in ("deim", "qdeim", "srrqr")
        },
        "select, twice the points": lambda: wdeim.select(basis.modes, points=2 * rank),
        "deim": lambda: wdeim.deim(basis),
        "reconstruct": lambda: interp.reconstruct(on_device(np.ones((rank, 8)))),
        "solve, rk4": solve(),
        "solve, semi_implicit": solve(method="semi_implicit"),
        "solve, sdirk2, newton_iterations=3": solve(method="sdirk2", newton_iterations=3),
        "solve, sdirk2": solve(method="sdirk2"),
    }
    return {name: count(run) for name, run in work.items()}

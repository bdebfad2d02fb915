"""Timing contestants side by side, with their accuracy and memory."""

import gc
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, field

from wdeim._backend.arrays import convert, synchronize
from wdeim._backend.records import arrays_in


@dataclass
class Entry:
    """One way to do a piece of work. `target` is the least (its time)/(wdeim's time) aimed at."""

    name: str
    run: Callable
    error: Callable | None = None
    target: float | None = None
    # Its time counts this many times: a loop over all parameters is timed on a few of them.
    repeats: float = 1.0


@dataclass
class Bench:
    backend: str
    tiny: bool
    rounds: int
    rows: list = field(default_factory=list)
    _transfer: float = 0.0

    def size(self, usual, tiny):
        return tiny if self.tiny else usual

    def array(self, x):
        """Move data to the backend. The time goes into the next comparison, apart from the rest."""
        seconds, moved = _timed(lambda: convert(x, self.backend))
        self._transfer += seconds
        return moved

    def compare(self, work, measure, ours, *rivals):
        """Warm each entry up, then time them in turns, so that drift affects all alike."""
        entries, rows = (ours, *rivals), []
        for entry in entries:
            first, result = _timed(entry.run)
            error = None if entry.error is None else float(entry.error(result))
            del result
            row = {"work": work, "backend": self.backend, "name": entry.name, "measure": measure}
            rows.append(row | {"first_seconds": first * entry.repeats, "error": error, "times": []})
        for turn in range(self.rounds):
            for entry, row in zip(entries, rows, strict=True):
                if turn < 2 or row["first_seconds"] < 5 * entry.repeats:
                    row["times"].append(_steady_time(entry.run) * entry.repeats)
        for entry, row in zip(entries, rows, strict=True):
            row["seconds"] = statistics.median(row["times"])
            row["ratio"] = row["seconds"] / rows[0]["seconds"]
            row["target"] = entry.target
            measured = entry is ours or self.backend == "numpy"
            row["peak_bytes"] = _peak_bytes(entry.run, self.backend) if measured else None
            row["transfer_seconds"] = self._transfer if entry is ours else None
            print(f"  {work}: {entry.name} {row['seconds']:.4g} s", file=sys.stderr)
        self._transfer = 0.0
        self.rows += rows

    def compare_again(self, work, ours, targets):
        """The last comparison as its entry `ours` sees it. The start of a name is enough."""
        last = [row for row in self.rows if row["work"] == self.rows[-1]["work"]]
        own = next(row for row in last if row["name"].startswith(ours))
        self.rows.append(own | {"work": work, "ratio": 1, "transfer_seconds": 0.0})
        for name, target in targets.items():
            self.rows += [
                row | {"work": work, "ratio": row["seconds"] / own["seconds"], "target": target}
                for row in last
                if row["name"].startswith(name)
            ]

    def record(self, work, measure, seconds, peak_bytes, limit=None):
        """A measurement of wdeim alone that was made elsewhere, and the most seconds aimed at."""
        row = {"work": work, "backend": self.backend, "name": "wdeim", "measure": measure}
        row |= {
            "seconds": seconds,
            "first_seconds": seconds,
            "transfer_seconds": 0.0,
            "limit": limit,
        }
        self.rows.append(
            row | {"peak_bytes": peak_bytes, "error": None, "ratio": 1, "target": None}
        )


def _timed(run):
    start = time.perf_counter()
    result = run()
    for array in arrays_in(result):
        synchronize(array)
    return time.perf_counter() - start, result


def _steady_time(run):
    """One run; or, for short work, the median of the runs that fit in a third of a second."""
    gc.collect()
    times = [_timed(run)[0]]
    while sum(times) < 0.3 and len(times) < 50:
        times.append(_timed(run)[0])
    return statistics.median(times)


def _peak_bytes(run, backend):
    """Memory allocated by a run, its result included. None where the backend does not tell."""
    if backend == "cupy":
        pool = sys.modules["cupy"].get_default_memory_pool()
        pool.free_all_blocks()
        before = pool.total_bytes()
        _timed(run)
        return pool.total_bytes() - before
    if backend == "jax":
        # JAX keeps one high-water mark for the process, and none on a CPU.
        return (sys.modules["jax"].devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    tracemalloc.start()
    try:
        _timed(run)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

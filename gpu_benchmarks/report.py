"""The results as JSON, a Markdown table and a plot."""

import contextlib
import json
import os
import platform
from importlib import metadata
from pathlib import Path

from matplotlib.figure import Figure

from wdeim._backend.arrays import describe_backend

from .stiff import WORK

PACKAGES = (
    "wdeim",
    "numpy",
    "scipy",
    "jax",
    "dask",
    "diffrax",
    "pymor",
    "opinf",
    "low-rank-toolbox",
)
_HEADING = "| Work | By | Median s | First s | Transfer s | Peak MB | Accuracy | Ratio | wdeim |"


def machine(backends):
    processor = platform.processor()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.split(": ")[1] for line in lines if line.startswith("model name"))
    return {
        "processor": f"{processor}, {os.cpu_count()} cores",
        "python": platform.python_version(),
        "backends": {name: describe_backend(name) for name in backends},
        "versions": {name: metadata.version(name) for name in PACKAGES},
    }


def verdict(row):
    """Every rival that is faster, and every missed target, is marked."""
    notes = ["slower"] * (row["ratio"] < 1)
    if row["target"] is not None:
        notes.append(
            f"target {row['target']:.2g} {'met' if row['ratio'] >= row['target'] else '**missed**'}"
        )
    if row.get("limit"):
        notes.append(
            f"{row['limit']:g} s {'met' if row['seconds'] < row['limit'] else '**missed**'}"
        )
    return ", ".join(notes)


def table(rows):
    lines = []
    for backend in dict.fromkeys(row["backend"] for row in rows):
        lines += [
            f"\n### On {backend}\n",
            _HEADING,
        ]
        lines.append("|---|---|--:|--:|--:|--:|--:|--:|---|")
        for row in (row for row in rows if row["backend"] == backend):
            ours = row["transfer_seconds"] is not None
            cells = [
                f"{row['work']} ({row['measure']})" if ours else "",
                row["name"],
                f"{row['seconds']:.3g}",
                f"{row['first_seconds']:.3g}",
                f"{row['transfer_seconds']:.2g}"
                if ours and backend != "numpy" and row["transfer_seconds"]
                else "",
                "" if row["peak_bytes"] is None else f"{row['peak_bytes'] / 1e6:.0f}",
                "" if row["error"] is None else f"{row['error']:.3g}",
                "" if ours else f"{row['ratio']:.3g}",
                verdict(row),
            ]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def plot(rivals, path):
    figure = Figure((11, 1.2 + 0.24 * len(rivals)), layout="constrained")
    ax = figure.subplots()
    labels = [f"{row['work']} vs {row['name']} [{row['backend']}]" for row in rivals]
    colors = ["tab:blue" if row["ratio"] >= 1 else "tab:orange" for row in rivals]
    ax.barh(labels, [row["ratio"] - 1 for row in rivals], left=1, color=colors)
    targets = [(row["target"], i) for i, row in enumerate(rivals) if row["target"]]
    ax.scatter(
        [x for x, _ in targets],
        [y for _, y in targets],
        marker="|",
        color="black",
        label="target",
        zorder=2,
    )
    ax.set(xscale="log", xlabel="rival's time / wdeim's time (above 1, wdeim is faster)")
    ax.tick_params(axis="y", labelsize=8)
    ax.margins(y=0.01)
    ax.legend()
    figure.savefig(path, dpi=100)


def plot_work_against_accuracy(rows, path):
    """Each solver of the stiff batch, as it was measured first."""
    curves = {}
    for row in rows:
        curves.setdefault(row["name"].partition(", rtol")[0], {}).setdefault(row["work"], row)
    figure = Figure((8, 4), layout="constrained")
    ax = figure.subplots()
    for name, points in curves.items():
        errors, seconds = ([row[key] for row in points.values()] for key in ("error", "seconds"))
        ax.loglog(errors, seconds, "o-" if name.startswith("wdeim") else "s--", label=name)
    ax.set(xlabel=rows[0]["measure"], ylabel="seconds for the batch")
    ax.invert_xaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=100)


def write(folder, backends, rows, syncs, registers):
    folder.mkdir(parents=True, exist_ok=True)
    results = {"machine": machine(backends), "rows": rows, "host_synchronizations": syncs}
    results["cuda_kernels"] = registers
    (folder / "results.json").write_text(json.dumps(results, indent=1))
    text = table(rows) + "\n"
    if syncs:
        text += "\n| Call | Waits for the device |\n|---|--:|\n"
        text += "".join(f"| {name} | {count} |\n" for name, count in syncs.items())
    if registers:
        text += "\n| CUDA kernel | Registers | Local bytes | Spilled bytes |\n|---|--:|--:|--:|\n"
        for name, used in registers.items():
            text += f"| {' | '.join([name, *map(str, used.values())])} |\n"
    (folder / "results.md").write_text(text, encoding="utf-8")
    if rivals := [row for row in rows if row["transfer_seconds"] is None]:
        plot(rivals[::-1], folder / "results.png")
    if stiff := [row for row in rows if row["work"].startswith(WORK)]:
        plot_work_against_accuracy(stiff, folder / "work-accuracy.png")
    print(json.dumps(results["machine"], indent=1), text, sep="\n")

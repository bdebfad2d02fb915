import argparse
import os
import sys
from pathlib import Path

from pymor.core.logger import set_log_levels

from wdeim._backend.libraries import BACKENDS
from wdeim._cli.inputs import start_backend

from . import elements, files, fused, large, offline, online, registers, report, stiff, syncs
from .harness import Bench

CASES = {
    case.__name__: case
    for case in (
        *(
            offline.pod,
            offline.hard_pod,
            offline.selection,
            offline.fitted,
            offline.reconstruction,
            offline.end_to_end,
        ),
        *(online.solves, online.gradient, online.restriction),
        *(stiff.stiff, stiff.fixed_steps, stiff.rhs, stiff.million),
        *(fused.kernels, fused.single, fused.compilation),
        elements.ecsw,
        *(files.reading, files.series),
        *(large.streaming, large.out_of_core, large.shuffled),
    )
}
ALL = [*CASES, "syncs", "registers"]


def main():
    parser = argparse.ArgumentParser(
        "python -m gpu_benchmarks", description="Time wdeim beside its peers."
    )
    parser.add_argument(
        "--backend", nargs="+", choices=BACKENDS, help="default: all that work here"
    )
    parser.add_argument("--only", nargs="+", choices=ALL, default=ALL)
    parser.add_argument("--tiny", action="store_true", help="tiny sizes, to check that it all runs")
    parser.add_argument(
        "--rounds", type=int, default=5, help="timed runs of each entry (default: 5)"
    )
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    arguments = parser.parse_args()
    set_log_levels({"pymor": "ERROR"})
    # Otherwise JAX takes most of a GPU for itself, and leaves none to CuPy.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    backends, rows = [], []
    for backend in arguments.backend or BACKENDS:
        try:
            start_backend(backend)
        except ImportError as error:
            if arguments.backend:
                parser.error(str(error))
            print(f"skipping {backend}: {error}", file=sys.stderr)
            continue
        bench = Bench(backend, arguments.tiny, arguments.rounds)
        for name in arguments.only:
            if name in CASES:
                CASES[name](bench)
        backends, rows = [*backends, backend], rows + bench.rows
    sizes = (24, 8, 10, 5) if arguments.tiny else (316, 25, 60, 200)
    waits = syncs.table(*sizes) if "syncs" in arguments.only else {}
    used = registers.table(arguments.tiny) if "registers" in arguments.only else {}
    report.write(arguments.out, backends, rows, waits, used)


main()

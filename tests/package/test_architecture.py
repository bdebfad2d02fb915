"""The public names, the direction of imports, and what importing wdeim costs."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import wdeim
from gpu_benchmarks import syncs

SOURCE = Path(wdeim.__file__).parent
# A module may import from its own part and from later ones.
LAYERS = [
    {"__main__"},
    {"_cli"},
    {"_examples"},
    {"__init__"},
    {"plot", "_files"},
    {"jax"},
    {"_reduction"},
    {"_models", "_solvers"},
    {"_interpolation"},
    {"_pod", "_selection"},
    {"_weights"},
    {"_kernels"},
    {"_checks"},
    {"_backend"},
    {"_progress", "_version"},
]
PUBLIC = """
    Basis CanonicalForm ErrorSplit Estimator IncrementalPOD Interpolant Model NonlinearTerm
    PivotedQR Pointwise ReducedModel Solution Source Status Stencil Weight balance_fields
    canonical_form deim eim field_errors geim load pbdw pivoted_qr pod progress read_matrix reduce
    save select strong_rrqr
"""


def visible(module):
    return {name for name in dir(module) if not name.startswith("_")}


def test_public_names():
    assert (
        visible(wdeim) - {"jax", "plot"}
        == set(wdeim.__all__) - {"__version__"}
        == set(PUBLIC.split())
    )
    assert visible(wdeim.jax) == {"AutoSampled", "restrict"}
    assert visible(wdeim.plot) == {"error_constants", "errors", "points", "singular_values"}


def test_imports_point_one_way():
    depth = {part: i for i, layer in enumerate(LAYERS) for part in layer}
    for path in SOURCE.rglob("*.py"):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    target = name.partition(".")[0]
                    target = target if target in depth else "__init__"
                    assert target == parts[0] or depth[target] > depth[parts[0]], (path, name)


def test_only_the_backend_layer_reaches_for_a_library():
    for path in SOURCE.rglob("*.py"):
        if not {"_backend", "jax", "_examples"} & set(path.relative_to(SOURCE).parts):
            text = path.read_text(encoding="utf-8")
            assert not re.search(
                r"is_jax|is_cupy|sys\.modules|(?m:^ *import (jax|cupy|dask))", text
            ), path


def test_only_public_jax_modules_are_used():
    for path in SOURCE.rglob("*.py"):
        assert "._src" not in path.read_text(encoding="utf-8")


def test_importing_loads_nothing_heavy_and_configures_nothing():
    script = """
import sys, numpy, scipy.io, scipy.sparse.linalg
before = list(sys.meta_path), numpy.geterr()
import wdeim
assert (sys.meta_path, numpy.geterr()) == before
wdeim.deim(wdeim.pod([[1.0], [2.0]]))
print(*{"jax", "cupy", "matplotlib", "dask", "h5py", "zarr"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_waits_for_the_device_do_not_grow_with_steps_or_points():
    few, many = syncs.table(16, 6, 6, 2), syncs.table(16, 6, 18, 8)
    for name in few.keys() - {"solve, sdirk2", "select, twice the points", "select, srrqr", "deim"}:
        assert many[name] <= few[name] + 3, name
    assert many["solve, rk4"] == few["solve, rk4"] and many["solve, sdirk2"] > few["solve, sdirk2"]

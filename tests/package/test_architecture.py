"""The public names, the direction of imports, and what importing wdeim costs."""

import ast
import collections
import re
import subprocess
import sys
import typing
from pathlib import Path

import wdeim
from gpu_benchmarks import syncs
from wdeim._solvers import methods

SOURCE = Path(wdeim.__file__).parent
# A module may import from its own part and from later ones.
LAYERS = [
    {"__main__"},
    {"_cli"},
    {"_examples"},
    {"__init__"},
    {"plot", "_files"},
    {"jax"},
    {"_surrogate"},
    {"_reduction"},
    {"_models", "_rom"},
    {"_system"},
    {"_solvers"},
    {"_expressions"},
    {"_interpolation"},
    {"_pod", "_selection"},
    {"_weights"},
    {"_kernels"},
    {"_checks"},
    {"_backend"},
    {"_atomic", "_early_interrupt", "_progress", "_version"},
]
CODE = ast.Import | ast.ImportFrom | ast.Attribute
PUBLIC = """
    Basis CanonicalForm ErrorSplit Estimator IncrementalPOD Interpolant Model NonlinearTerm
    PivotedQR Pointwise ReducedModel Solution Source Status Stencil Weight balance_fields
    canonical_form deim eim field_errors geim load pbdw pivoted_qr pod progress read_matrix reduce
    Quadratic SecondOrderModel save select strong_rrqr
    Elements MatrixInterpolant Quadrature ecsw matrix_deim Surrogate surrogate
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
    assert visible(wdeim.plot) == {
        "error_constants",
        "errors",
        "points",
        "singular_values",
        "trials",
    }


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


def test_only_the_backend_layer_asks_where_an_array_lives():
    questions = r"\b(is_dask|JAX|NUMPY|OnDask|OnDevice|InMemory|Stored)\b|library_of\(\S+\)\.name"
    imports = r"sys\.modules|(?m:^ *import (jax|cupy|dask|torch))"
    for path in SOURCE.rglob("*.py"):
        if not {"_backend", "jax", "_examples"} & set(path.relative_to(SOURCE).parts):
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            code = "\n".join(ast.unparse(n) for n in nodes if isinstance(n, CODE))
            assert not re.search(f"{questions}|{imports}", code), path


def test_no_package_reads_the_private_attributes_of_another():
    reads, own = [], collections.defaultdict(set)
    for path in SOURCE.rglob("*.py"):
        package = path.relative_to(SOURCE).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.Name):
                own[package].add(getattr(node, "name", None) or node.id)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                own[package].add(node.attr)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                reads += [(package, node.attr)] * (
                    ast.unparse(node.value) not in ("self", "sys", "os")
                )
    # Records and named tuples use the underscore only to stay clear of their fields.
    assert {
        (p, name) for p, name in reads if name not in {*own[p], "_replace", "_make", "_asdict"}
    } == set()


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in SOURCE.rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    counts = collections.Counter(node.name.lstrip("_") for node in nodes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_search_for_a_surrogate_does_not_read_the_full_model():
    for path in (SOURCE / "_surrogate").glob("*.py"):
        found = re.findall(r"_reduction|_models\.model|\.projection", path.read_text("utf-8"))
        assert path.name == "entry.py" or not found, path


def test_the_types_name_the_listed_methods():
    for names, controlled in ((methods.FixedMethod, False), (methods.ControlledMethod, True)):
        listed = {name for name, x in methods.METHODS.items() if x.is_controlled == controlled}
        assert set(typing.get_args(names)) == listed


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
print(*{"jax", "cupy", "matplotlib", "dask", "h5py", "zarr", "torch", "pandas"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_waits_for_the_device_do_not_grow_with_steps_or_points():
    few, many = syncs.table(16, 6, 6, 2), syncs.table(16, 6, 18, 8)
    for name in few.keys() - {"solve, sdirk2", "select, twice the points", "select, srrqr", "deim"}:
        assert many[name] <= few[name] + 3, name
    assert many["solve, rk4"] == few["solve, rk4"] and many["solve, sdirk2"] > few["solve, sdirk2"]

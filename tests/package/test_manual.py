"""Every Python snippet of the README and the manual runs and passes mypy; a page is one program."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot
import pytest

ROOT = Path(__file__).parents[2]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    path.name: SNIPPET.findall(path.read_text(encoding="utf-8"))
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("page", [page for page, snippets in PAGES.items() if snippets])
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for number, snippet in enumerate(PAGES[page], 1):
        exec(compile(snippet, f"{page}, snippet {number}", "exec"), names)
    matplotlib.pyplot.close("all")


MISTAKES = [
    'wdeim.pod(F, method="svdd")',
    "wdeim.pod(F, rank=2.5)",
    "wdeim.pod(F, lambda x: x)",
    "wdeim.pdo(F)",
    "wdeim.Pointwise(3)",
    "basis.modes.nonsense()",
    "basis.singular_values.nonsense()",
    'basis.to("gpu")',
    'wdeim.deim(basis, selector="qr")',
    'wdeim.deim(basis, variant="scale")',
    "wdeim.deim(basis).reconstruct(F).nonsense",
    "wdeim.Model(nonlinear=lambda x, mu: x)",
    "wdeim.Model(linear=(lambda t, mu: t, F))",
    "wdeim.reduce(basis, wdeim.Model())",
    'rom.solve([1.0], [0, 1], method="rk45")',
    "rom.solve([1.0], [0, 1]).state",
    "rom.with_closure(lambda t, a: a)",
    'wdeim.save("file", F)',
]
PRELUDE = """import numpy as np
import wdeim
F = np.eye(3)
basis = wdeim.pod(F)
rom = wdeim.reduce(wdeim.Model(), basis)
"""


@pytest.mark.matrix
def test_mypy_accepts_the_manual_and_rejects_mistakes(tmp_path):
    pytest.importorskip("mypy")
    for page, snippets in PAGES.items():
        (tmp_path / f"page_{re.sub(r'[.-]', '_', page)}.py").write_text("".join(snippets), "utf-8")
    (tmp_path / "mistakes.py").write_text(PRELUDE + "\n".join(MISTAKES))
    # These are slow to read, and have no say in whether wdeim's types fit.
    skipped = "array_api_compat dask diffrax matplotlib optax pymor scipy zarr".split()  # noqa: SIM905
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nignore_missing_imports = True\ncheck_untyped_defs = True\n"
        f"[mypy-{','.join(f'{name}.*' for name in skipped)}]\n"
        "follow_imports = skip\nfollow_imports_for_stubs = True\n"
    )
    command = [sys.executable, "-m", "mypy", "."]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    found = set(re.findall(r"^(\S+):(\d+): error", report, re.MULTILINE))
    first = PRELUDE.count("\n") + 1
    assert found == {("mistakes.py", str(first + i)) for i in range(len(MISTAKES))}, report

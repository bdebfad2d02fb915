"""`to_c` writes files that a C program can use."""

import subprocess

import numpy as np
import pytest
from kernels import KINDS, TIMES, generated, solved
from models import scalar_model
from oracles import assert_close

from wdeim import Status
from wdeim._solvers.fused.compiler import find_compiler

PROGRAM = """
#include <stdio.h>
#include "my-plant.h"

int main(void) {
    const my_plant_real start[MY_PLANT_STATES] = {%s}, params[MY_PLANT_PARAMETERS] = {%s};
    const double times[] = {%s}, backwards[] = {1, 0};
    enum { COUNT = sizeof times / sizeof *times };
    my_plant_real states[COUNT * MY_PLANT_STATES], outputs[COUNT * MY_PLANT_OUTPUTS + 1];
    double failed_at;
    if (my_plant_solve(start, params, backwards, 2, 0, 0, 0) != MY_PLANT_BAD_TIMES) return 1;
    printf("%%d\\n", my_plant_solve(start, params, times, COUNT, states, outputs, &failed_at));
    printf("%%.17g\\n", failed_at);
    for (int i = 0; i < COUNT * MY_PLANT_STATES; i++) printf("%%.17g ", states[i]);
    printf("\\n");
    for (int i = 0; i < COUNT * MY_PLANT_OUTPUTS; i++) printf("%%.17g ", outputs[i]);
    printf("\\n");
#if MY_PLANT_HAS_RHS
    my_plant_rhs(0.2, start, params, states);
    for (int i = 0; i < MY_PLANT_STATES; i++) printf("%%.17g ", states[i]);
#endif
    return 0;
}
"""
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]


def run_in_c(folder, *arguments):
    """The status, failed_at, states, outputs and rate."""
    (folder / "main.c").write_text(PROGRAM % tuple(", ".join(map(str, x)) for x in arguments))
    command = [*find_compiler(), *STRICT, "main.c", "my-plant.c", "-o", "main", "-lm"]
    built = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert not built.returncode, built.stderr
    lines = subprocess.check_output([folder / "main"], text=True).split("\n")
    return [np.array(line.split(), dtype=float) for line in lines]


@pytest.mark.parametrize(
    ("method", "options", "precision"),
    [
        ("rk4", {"substeps": 5}, "double"),
        ("sdirk2", {"substeps": 5}, "single"),
        ("auto", {"rtol": 1e-5, "atol": 1e-6}, "double"),
        ("steady", {}, "double"),
    ],
)
def test_a_program_gets_what_solve_gives(tmp_path, method, options, precision):
    rom, a0 = generated(4, 5, set(KINDS) - {"dirichlet"})
    rom, mu = rom.to("numpy", precision=precision), [0.9, 0.5, 900.0 if method == "auto" else 1.0]
    steady, tolerance = method == "steady", 1e-8 if precision == "double" else 1e-4
    rom.to_c(
        tmp_path / "my-plant.c", **{"steady": True} if steady else {"method": method} | options
    )
    status, _, states, outputs, rate = run_in_c(tmp_path, a0, mu, TIMES[-1:] if steady else TIMES)
    expected = solved(
        rom, method, a0, mu, **options | ({"jumps": None} if "rtol" in options else {})
    )
    assert status == Status.SUCCESS
    assert_close(states, expected.states.T.ravel(), tolerance)
    assert_close(outputs, expected.outputs.T.ravel(), tolerance)
    if not steady:
        assert_close(rate, rom.rhs(0.2, a0, mu), tolerance)
    code = (tmp_path / "my-plant.c").read_text()
    assert code.count("#include") == 1 and "alloc(" not in code


def test_a_failure_in_c_and_named_parameters(tmp_path):
    rom = scalar_model(lambda x, mu: mu["gain"] * x - mu["rate"] * x)
    with pytest.raises(TypeError, match="pass an example as params="):
        rom.to_c(tmp_path / "my-plant.c")
    rom.to_c(tmp_path / "my-plant.c", {"gain": 1.0, "rate": 1.0}, substeps=10)
    status, failed_at, states, *_ = run_in_c(tmp_path, [1.0], [0.0, 200.0], [2.0, 3.0])
    assert (status, failed_at) == (Status.UNSTABLE_STEP, 2.0) and np.isnan(states).all()


def test_bad_arguments_lose_nothing(tmp_path):
    rom = scalar_model(lambda x, mu: -mu.sum() * x)
    with pytest.raises(ValueError, match="how many parameters.*pass params="):
        rom.to_c(tmp_path / "model.c")
    with pytest.raises(ValueError, match="must name a C file"):
        rom.to_c(tmp_path / "model.py", [1.0])
    with pytest.raises(ValueError, match="takes no time steps"):
        rom.to_c(tmp_path / "model.c", [1.0], steady=True, rtol=1e-3)
    (tmp_path / "model.h").write_text("mine")
    with pytest.raises(FileExistsError, match="model.h exists"):
        rom.to_c(tmp_path / "model.c", [1.0])
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("model.h", "mine")]
    for count in (1, 2):
        rom.to_c(tmp_path / "other.c", [1.0] * count)
    assert "OTHER_PARAMETERS 2" in (tmp_path / "other.h").read_text()

"""Compilers, vector widths, the cache, and the sanitizers."""

import os
import platform
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import kernels
import numpy as np
import pytest
from kernels import KINDS, assert_kernel_agrees, generated, members
from models import scalar_model
from variants import slow

import wdeim
from wdeim._solvers.fused import compiler

SOLVE = """
import numpy as np, wdeim
rom = wdeim.reduce(wdeim.Model(linear=-np.eye(1)), wdeim.Basis(np.eye(1)))
print(f"{rom.compile().solve([1.0], [0, 1], substeps=20).states[0, 1]:.4f}")
"""
posix = pytest.mark.skipif(os.name != "posix", reason="uses a shell script and file modes")


def decay():
    return scalar_model(lambda x, mu: -x).compile().solve([1.0], [0, 1], substeps=20)


@pytest.mark.parametrize(
    "flags", ["-mno-avx", "-mno-avx512f", *slow("-DONE_LANE", "-UGLIBC_VECTORS")]
)
def test_each_width_of_vector(flags, monkeypatch):
    if flags.startswith("-m") and platform.machine() != "x86_64":
        pytest.skip("not an x86 processor")
    monkeypatch.setenv("WDEIM_CFLAGS", f"-O0 {flags}")
    rom, a0 = generated(2, 15, KINDS)
    assert_kernel_agrees(rom, "auto", a0, members(7), 1e-6)


@pytest.mark.matrix
def test_the_compiler_from_pypi_serves_where_the_system_has_none(monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.delenv("WDEIM_CFLAGS")
    assert "ziglang" in compiler.find_compiler()
    rom, a0 = generated(2, 5, KINDS)
    assert_kernel_agrees(rom, "auto", a0, members(7), 1e-6)


@pytest.mark.matrix
def test_the_sanitizers_find_nothing():
    if not shutil.which("gcc") or sys.platform != "linux":
        pytest.skip("needs gcc on Linux")
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    environment = os.environ | {
        "CC": "gcc",
        "WDEIM_CFLAGS": "-O0 -fsanitize=address,undefined -fno-sanitize-recover=all",
        "LD_PRELOAD": runtime,
        "ASAN_OPTIONS": "detect_leaks=0",
    }
    command = [sys.executable, kernels.__file__]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, "agreed"), done.stderr


@posix
def test_processes_build_side_by_side_and_a_later_one_builds_nothing(tmp_path, monkeypatch):
    log, script, cache = tmp_path / "log", tmp_path / "cc", tmp_path / "cache"
    script.write_text(f'#!/bin/sh\necho >> {log}\nexec {" ".join(compiler.find_compiler())} "$@"\n')
    script.chmod(0o700)
    monkeypatch.setenv("CC", str(script))
    monkeypatch.setenv("WDEIM_CACHE", str(cache))

    def process(_=None):
        return subprocess.check_output([sys.executable, "-c", SOLVE], text=True).strip()

    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(process, range(2))) == {"0.3679"}
    (binary,), builds = cache.iterdir(), len(log.read_text())
    assert process() == "0.3679" and len(log.read_text()) == builds
    binary.write_bytes(binary.read_bytes()[:5000])
    assert process() == "0.3679" and len(log.read_text()) == builds + 1


def test_another_processor_gets_another_binary(tmp_path, monkeypatch):
    monkeypatch.setenv("WDEIM_CACHE", str(tmp_path))
    decay()
    monkeypatch.setattr(compiler, "_processor", lambda: "another")
    assert decay().success and len(list(tmp_path.iterdir())) == 2


@posix
def test_a_cache_that_others_can_write_to_is_refused(tmp_path, monkeypatch):
    tmp_path.chmod(0o777)
    monkeypatch.setenv("WDEIM_CACHE", str(tmp_path))
    with pytest.raises(RuntimeError, match="others can write.*WDEIM_CACHE"):
        decay()


def test_a_compiler_that_is_missing_or_fails(monkeypatch):
    monkeypatch.setenv("WDEIM_CFLAGS", "--no-such-flag")
    with pytest.raises(RuntimeError, match="(?s)failed:.*no-such-flag.*WDEIM_CFLAGS"):
        decay()
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(RuntimeError, match="CC names 'no-such-compiler'"):
        decay()
    monkeypatch.delenv("CC")
    monkeypatch.setenv("PATH", "")
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(RuntimeError, match=r"no C compiler.*\[compiler\]"):
        scalar_model(lambda x, mu: -x).compile()


def test_no_text_of_the_user_enters_the_source(monkeypatch):
    sources = []
    monkeypatch.setattr(
        "wdeim._solvers.fused.launch.library_for",
        lambda source: sources.append(source) or compiler.library_for(source),
    )

    def peculiar_function(x, mu):
        return -mu["peculiar key */"] * x

    rom = wdeim.reduce(
        wdeim.Model(nonlinear=wdeim.Pointwise(peculiar_function)), wdeim.Basis(np.eye(1))
    )
    assert rom.compile().solve([1.0], [0, 0.1], {"peculiar key */": 1.0}).success
    assert "peculiar" not in sources[0] and Path(__file__).stem not in sources[0]

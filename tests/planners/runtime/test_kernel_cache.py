"""The cache on disk, tried on a package with a kernel in one file and a subroutine in another."""

import importlib
import os
import subprocess
import sys

import psutil
import pytest

from planners.runtime.compiling import helped_by
from tests.support import ROOT

pytestmark = pytest.mark.slow

RUN = "from own.outer import answer; print(answer(), sum(answer.stats.cache_hits.values()))"
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)); "


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "own"
    folder.mkdir()
    (folder / "__init__.py").touch()
    (folder / "numbers.py").write_text("NUMBER = 1\n")
    (folder / "inner.py").write_text(
        "from own.numbers import NUMBER\nfrom planners.runtime.compiling import subroutine\n"
        "@subroutine\ndef inner():\n    return NUMBER\n"
    )
    (folder / "outer.py").write_text(
        "from own import inner\nfrom planners.runtime.compiling import kernel\n"
        "@kernel\ndef answer():\n    return inner.inner()\n"
    )
    assert run(folder) == (1, False)
    return folder


def run(package, before=""):
    """The kernel's answer, and whether it came from the cache."""
    variables = {**os.environ, "PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-B", "-c", before + RUN]
    printed = subprocess.check_output(command, cwd=package.parent, env=variables)
    return tuple(map(int, printed.split()))


def test_a_change_to_any_source_compiles_the_kernel_again(package):
    assert run(package) == (1, True)
    (package / "numbers.py").write_text("NUMBER = 2\n")
    assert run(package) == (2, False)


def test_damaged_files_are_replaced(package):
    for suffix, damage in [
        ("nbi", lambda data: b""),
        ("nbc", lambda data: data[:100]),
        ("nbc", lambda data: data[:500] + bytes(500) + data[1000:]),
    ]:
        (file,) = package.glob(f"__pycache__/*.{suffix}")
        file.write_bytes(damage(file.read_bytes()))
        assert run(package) == (1, False)
    assert run(package) == (1, True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_neither_stops_a_run_nor_revives_old_code(package):
    (package / "numbers.py").write_text("NUMBER = 2\n")

    assert run(package, FULL_DISK) == (2, False)
    assert run(package) == (2, False)


def test_helpers_start_only_if_something_is_compiled_and_end_with_the_block(tmp_path, monkeypatch):
    (tmp_path / "waits.py").write_text("import time\ntime.sleep(600)")
    (tmp_path / "fresh.py").write_text(
        "from planners.runtime.compiling import kernel\n@kernel\ndef double(x):\n    return 2 * x"
    )
    monkeypatch.syspath_prepend(tmp_path)
    sys.path.append(tmp_path / "not a string")
    double = importlib.import_module("fresh").double
    double.py_func.__module__ = "planners.fresh"  # the kernels of others start no helper

    def helpers():
        return [child for child in psutil.Process().children() if "waits" in child.cmdline()]

    with helped_by("waits", ["one", "two"]):
        before, result, during = helpers(), double(2), helpers()

    assert (len(before), result, len(during), helpers()) == (0, 4, 2, [])


def test_kernels_are_compiled_even_if_numba_is_switched_off(package):
    (package / "numbers.py").write_text("NUMBER = 2\n")
    switch_off = "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'; "

    assert run(package, switch_off) == (2, False)
    assert run(package, switch_off) == (2, True)

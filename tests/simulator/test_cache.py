"""Whatever has happened to Numba's cache, a new process gets the right answer from a compiled loop."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core.dispatcher import Dispatcher

from sampler_adapters.bath import round_loop as bath_loops
from sampler_adapters.bath import tile_loop
from sampler_adapters.simulator import banded_loop, compiling
from sampler_adapters.simulator import trajectory_loop as simulator_loops

LOOPS = """
from sampler_adapters.simulator.compiling import cached

@cached
def square(x):
    return x * x
"""
# Each loop has a cache of its own, so that one process can meet every kind of damage.
DAMAGE = {
    "emptied": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "overwritten": lambda content: b"x" * len(content),
    "garbled_header": lambda content: bytes(20) + content[20:],
    "garbled_code": lambda content: content[:200] + bytes(2000) + content[2200:],
    "one_bit": lambda content: content[:-100] + bytes([content[-100] ^ 1]) + content[-99:],
}
# A write past this limit fails part of the way, as on a full disk, and also for root.
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"


def call(folder, names=("square",), before="", **variables):
    """In a new process: each loop's value at 7, and whether its code came from the cache."""
    calls = "".join(f"print(loops.{name}(7), bool(loops.{name}.stats.cache_hits))\n" for name in names)
    done = subprocess.run(
        [sys.executable, "-c", f"import loops\n{before}\n{calls}"],
        cwd=folder,
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | variables,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_damaged_code_is_compiled_again_and_the_cache_is_mended(tmp_path):
    names = [*DAMAGE, "unreadable", "sound"]
    (tmp_path / "loops.py").write_text("".join(LOOPS.replace("square", name) for name in names))
    assert call(tmp_path, names) == ["49 False"] * len(names)
    for name, damage in DAMAGE.items():
        for file in tmp_path.rglob(f"loops.{name}-*"):
            file.write_bytes(damage(file.read_bytes()))
    for file in list(tmp_path.rglob("loops.unreadable-*")):
        file.unlink()
        file.mkdir()
    assert call(tmp_path, names) == ["49 False"] * len(DAMAGE) + ["49 False", "49 True"]
    assert call(tmp_path, names) == ["49 True"] * len(DAMAGE) + ["49 False", "49 True"]


def test_a_full_disk_neither_ends_the_call_nor_brings_stale_code_back(tmp_path):
    (tmp_path / "loops.py").write_text(LOOPS)
    assert call(tmp_path) == ["49 False"]
    (tmp_path / "loops.py").write_text(LOOPS.replace("x * x", "x * x * x"))
    assert call(tmp_path, before=FULL_DISK) == ["343 False"]
    assert call(tmp_path) == ["343 False"]


def test_a_change_to_an_imported_file_alone_is_compiled(tmp_path):
    package = tmp_path / "loops"
    package.mkdir()
    (package / "__init__.py").write_text("from loops.loop import square")
    (package / "loop.py").write_text("from loops.parts import POWER\n" + LOOPS.replace("x * x", "x**POWER"))
    (package / "parts.py").write_text("from loops.constants import POWER")
    for power, expected in (("2", "49 False"), ("1 + 2", "343 False")):
        (package / "constants.py").write_text(f"POWER = {power}")
        assert call(tmp_path) == [expected]


def test_no_folder_can_be_written(tmp_path):
    (tmp_path / "loops.py").write_text(LOOPS)
    for name in ("cache", "__pycache__", "home"):
        (tmp_path / name).touch()
    assert call(tmp_path, HOME=str(tmp_path / "home"), XDG_CACHE_HOME=str(tmp_path / "home")) == ["49 False"]


@pytest.mark.parametrize("module", [simulator_loops, banded_loop, bath_loops, tile_loop])
def test_every_cached_loop_of_the_engines_has_that_cache(module):
    loops = [each for each in vars(module).values() if isinstance(each, Dispatcher) and each.stats.cache_path]
    assert {type(loop._cache) for loop in loops} == {compiling._Cache}


@pytest.mark.parametrize(
    "private", ["_impl", "_final_module", "_codegen", "_data_layout", "_module_pass_manager", "_load_overload"]
)
def test_loops_compile_if_numba_renames_a_private_attribute(private, tmp_path, monkeypatch):
    # Renaming it on our side has the same effect, and leaves Numba whole.
    source, names = Path(compiling.__file__).read_text(encoding="utf-8"), {"__name__": "renamed"}
    renamed, count = re.subn(rf"\b{private}\b", "_gone", source)
    assert count
    exec(renamed, names)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    square = names["inner"](lambda x: x * x)
    assert names["cached_lean"](lambda x: square(x) + 1)(7) == 50


def test_a_run_says_that_it_is_compiling_only_when_it_is(tmp_path):
    (tmp_path / "loops.py").write_text(LOOPS)
    program = """
import loops
from sampler_adapters import Simulator, run_sampler

class Compiled(Simulator):
    def chain(self, seed, start=None):
        loops.square(7)
        return iter(())

run_sampler(Compiled({"Z": 1}, beta=1))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        ).stderr
        for _ in range(2)
    )
    assert (first.count("Compiling the simulator"), second) == (1, "")

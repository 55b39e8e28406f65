"""How Numba compiles this project's loops, and how the compiled code is kept for later processes."""

import gc
import hashlib
import logging
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding as llvm
from numba.core import caching, codegen, compiler, serialize
from numba.core.runtime.nrt import rtsys

_log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
}
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_IMPORT = re.compile(rb"^from ([\w.]+) import ", re.MULTILINE)


def cached(function: F) -> F:
    """Compile a function on its first call, unless the cache has a sound copy. The cache never fails a call."""
    return _with_cache(function, pipeline_class=_LoopCompiler)


def cached_lean(function: F) -> F:
    """`cached`, for a loop that makes no arrays and writes out its own vectors. It compiles sooner."""
    return _with_cache(function, pipeline_class=_LeanCompiler, _nrt=False)


def _with_cache(function: F, **options: Any) -> F:
    dispatcher: Any = numba.njit(**options, **_OPTIONS)(function)
    # Numba raises RuntimeError if there is nowhere to write a cache, as in a read-only container. `_Cache` reads
    # private attributes, which a later Numba may lack.
    with suppress(RuntimeError, OSError, AttributeError, KeyError):
        dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


def inner(function: F) -> F:
    # These allocate nothing. Counting the references to their arguments would take longer than a small product.
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True, "no_rewrites": True}
    return cast(F, numba.njit(pipeline_class=_InnerCompiler, **options, **_OPTIONS)(function))


@cache
def _announce() -> None:
    _log.info("Compiling the simulator. This takes a few seconds, and is kept for later runs.")


class _LeanLibrary(codegen.JITCodeLibrary):
    """The code of a loop that writes out its own vectors. One pass optimises it as well as Numba's three."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        manager, builder = self._codegen._module_pass_manager(opt=2, loop_vectorize=False)
        manager.run(self._final_module, builder)


class _InnerLibrary(_LeanLibrary):
    """The code of a function that is only ever inlined, and so needs no machine code or optimising of its own."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "available_externally"


def _use_library(state: Any, kind: type[_LeanLibrary]) -> None:
    """Numba has no public way to optimise one function less, so these libraries replace two private methods.

    A later Numba may never call them, or lack what they read. Its own passes then give the same loop, but take longer.
    """
    library: Any = kind(state.targetctx.codegen(), "loop")
    with suppress(AttributeError):
        _ = library._final_module, library._codegen._data_layout, library._codegen._module_pass_manager
        library.enable_object_caching()
        state.library = library


class _LoopCompiler(compiler.Compiler):
    """Says that it is compiling, and pauses the garbage collector, which would search Numba's objects over and over."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        _announce()
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)  # type: ignore[no-untyped-call]
        finally:
            if was_collecting:
                gc.enable()


class _LeanCompiler(_LoopCompiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)  # type: ignore[no-untyped-call]
        _use_library(self.state, _LeanLibrary)


class _InnerCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)  # type: ignore[no-untyped-call]
        _use_library(self.state, _InnerLibrary)


class _CheckedFiles:
    """One file for each signature and processor: a checksum, and then the compiled code.

    Numba's own files have no checksum, and LLVM aborts the process on damaged code. They also share an index, which
    a full disk or a race between unlike nodes can leave pointing at the wrong code.

    Args:
        stem: The start of every file's path.
        version: What the code was compiled from, and by. The checksum covers it, so stale code counts as damaged.
    """

    def __init__(self, stem: Path, version: object) -> None:
        self._stem, self._version = stem, version

    def load(self, key: object) -> Any:
        """The code that was saved under this key, or None if it is missing, stale or damaged."""
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(code) if checksum == self._checksum(key, code) else None

    def save(self, key: object, compiled: object) -> None:
        path, code = self._path(key), serialize.dumps(compiled)
        # The file may be another user's, which can be removed but not written.
        path.unlink(missing_ok=True)
        try:
            path.write_bytes(self._checksum(key, code) + code)
        except OSError:
            path.unlink(missing_ok=True)
            raise

    def _path(self, key: object) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")

    def _checksum(self, key: object, code: bytes) -> bytes:
        return hashlib.sha256(repr((self._version, key)).encode() + code).digest()


@cache
def _source_stamp(name: str) -> bytes:
    """A hash of a module and of all that it imports from its own package, since their code and constants are inlined.

    Numba's own stamp covers only the file in which a loop is written. This follows each `from module import name`.
    """
    package, sources, waiting = name.partition(".")[0], {}, {name}
    while waiting:
        name = waiting.pop()
        module: Any = sys.modules[name]
        sources[name] = module.__loader__.get_data(module.__file__)
        imported = {each.decode() for each in _IMPORT.findall(sources[name])}
        waiting |= {each for each in imported - sources.keys() if each.partition(".")[0] == package}
    return hashlib.sha256(b"\0".join(sources[name] for name in sorted(sources))).digest()


class _Cache(caching.FunctionCache):
    """Numba's cache in its usual folder, with checked files. Code that cannot be saved is used all the same."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)  # type: ignore[no-untyped-call]
        version = numba.__version__, _source_stamp(function.__module__)
        self._cache_file: Any = _CheckedFiles(Path(self.cache_path, self._impl.filename_base), version)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Load the code and Numba's runtime alone. Numba would first load its compiler, which takes far longer."""
        load = getattr(self, "_load_overload", None) or super().load_overload
        rtsys.initialize(target_context)
        return load(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]

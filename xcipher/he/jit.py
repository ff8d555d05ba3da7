"""Runs the numba loops of `loops.py`, and keeps their machine code so that later processes do without numba.

numba's own cache still needs numba imported and started, which takes longer than most commands' arithmetic.
The code kept here needs only llvmlite. Calls go through ctypes, which releases the interpreter's lock.
"""

import ctypes
import math
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

_PACKAGE = Path(__file__).parent
_ENTRY = "xcipher_"
_DIGEST_SIZE = 32
_LINE_WORDS = 8
_C_LIBRARY = {"memcpy", "memmove", "memset"}

_loading = threading.Lock()
_addresses: dict[str, int] = {}
_loaded: dict[str, Callable[..., None]] = {}
_owners: list[object] = []  # Machine code is freed with the object that holds it.


def load(name: str) -> int:
    """Make a loop ready, which compiles it on its first use in an installation. Returns its address."""
    with _loading:
        if name not in _addresses:
            _addresses[name] = _locate(name)
        return _addresses[name]


def run(name: str, *arguments: NDArray[Any] | int) -> None:
    """Call the loop of that name. It sees only where each array starts, so the caller checks their sizes."""
    if name not in _loaded:
        _loaded[name] = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arguments))(load(name))
    _loaded[name](*[address(each) if isinstance(each, np.ndarray) else each for each in arguments])


def address(array: NDArray[Any]) -> int:
    """Where an array starts. It must be one run of memory."""
    if not array.flags.c_contiguous:
        raise ValueError("a compiled loop needs contiguous arrays")
    # This is C's `PyArray_DATA`, part of numpy's binary interface. `array.ctypes` takes as long as a short loop.
    return ctypes.c_size_t.from_address(id(array) + object.__basicsize__).value


def empty(*shape: int) -> NDArray[np.uint64]:
    """Words that start on a cache line. numpy's own do not, so each of their vectors straddles two."""
    size = math.prod(shape)
    words = np.empty(size + _LINE_WORDS, np.uint64)
    skip = -address(words) // 8 % _LINE_WORDS
    return words[skip : skip + size].reshape(shape)


def _locate(name: str) -> int:
    """The address of a loop's machine code, which is compiled only if no intact copy was kept."""
    import llvmlite.binding as llvm

    code = _read(name)
    if code is None:
        from xcipher.he.loops import compile_loop

        compiled = compile_loop(name)
        code = _standalone(name, compiled)
        if code is None:
            _owners.append(compiled)
            return int(compiled.address)
        _keep(name, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _owners.append(engine)
    return int(engine.get_function_address(_ENTRY + name))


def _standalone(name: str, compiled: Any) -> bytes | None:
    """An object file that holds only this loop, or None if the loop calls into numba's runtime."""
    import llvmlite.binding as llvm

    module, machine = llvm.parse_assembly(compiled.inspect_llvm()), _machine()
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == compiled.native_name:
            symbol.name = _ENTRY + name
        elif not symbol.is_declaration:
            symbol.linkage = "internal"
    # With all else private, LLVM sees that no loop raises, and drops the code that would report it.
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    needed = {
        symbol.name for symbol in (*module.functions, *module.global_variables) if symbol.is_declaration
    }
    if any(not symbol.startswith("llvm.") for symbol in needed - _C_LIBRARY):
        return None
    return bytes(machine.emit_object(module))


@cache
def _processor() -> tuple[str, str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system.
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    import llvmlite.binding as llvm

    triple, model, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(model, features, opt=3, jit=True)


@cache
def _build() -> bytes:
    """A digest of all that the machine code depends on."""
    import llvmlite

    sources = b"".join((_PACKAGE / file).read_bytes() for file in ("loops.py", "vectors.py", "jit.py"))
    return blake3(repr((_processor(), llvmlite.__version__)).encode() + sources).digest()


def _folders() -> list[Path]:
    """Beside the package's bytecode, or else in the user's own cache."""
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return [_PACKAGE / "__pycache__", *([user / "xcipher"] if user.is_absolute() else [])]


def _paths(name: str) -> list[Path]:
    # Machines of several kinds may share one installation.
    kind = blake3(repr(_processor()).encode()).hexdigest(8)
    return [folder / f"{name}.{kind}.loop" for folder in _folders()]


def _digest(name: str, code: bytes) -> bytes:
    return blake3(name.encode() + code, key=_build()).digest(_DIGEST_SIZE)


def _read(name: str) -> bytes | None:
    for path in _paths(name):
        with suppress(OSError):
            kept = path.read_bytes()
            if kept[:_DIGEST_SIZE] == _digest(name, kept[_DIGEST_SIZE:]):
                return kept[_DIGEST_SIZE:]
    return None


def _keep(name: str, code: bytes) -> None:
    """Write to the first folder that allows it. A torn file fails its digest, and is compiled again."""
    for path in _paths(name):
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(_digest(name, code) + code)
            return

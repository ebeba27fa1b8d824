"""The LLVM back end: compiles IR to machine code for this processor, and loads that as callable functions."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

# LLVM's global context is not safe to share between threads.
_LOCK = threading.RLock()


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def platform() -> str:
    """Everything besides the IR on which the machine code depends."""
    return " ".join([llvmlite.__version__, str(llvm.llvm_version_info), llvm.get_process_triple(), *_processor()])


def _machine(level: int = 2) -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=level, jit=True)


def compile_object(source: str, *, optimise: bool = True) -> bytes:
    """The object code of a module of IR."""
    with _LOCK:
        machine = _machine(2 if optimise else 0)
        module = llvm.parse_assembly(source)
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        if optimise:
            tuning = llvm.create_pipeline_tuning_options(speed_level=2)
            tuning.slp_vectorization = False
            builder = llvm.create_pass_builder(machine, tuning)
            builder.getModulePassManager().run(module, builder)
        return bytes(machine.emit_object(module))


class Library:
    """Loaded machine code. Keep it for as long as its functions are in use."""

    def __init__(self, machine_code: bytes) -> None:
        with _LOCK:
            machine = _machine()
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
            self._engine.finalize_object()
        self._functions: dict[str, Callable[..., None]] = {}

    def function(self, name: str, pointers: int, integers: int) -> Callable[..., None]:
        """An entry point that takes addresses and then integers. It runs without the interpreter's lock."""
        if name not in self._functions:
            with _LOCK:
                address = self._engine.get_function_address(name)
            signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * pointers, *[ctypes.c_int64] * integers)
            self._functions[name] = signature(address)
        return self._functions[name]

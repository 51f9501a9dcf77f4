"""Makes a built-in function of Python from LLVM instructions. Calls through ctypes are too slow."""

import ctypes
import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any, cast

import llvmlite.binding as llvm
from llvmlite import ir

from queuesweep.kernels.machinery.jit.target import processor_features, processor_name
from queuesweep.kernels.machinery.simd.emitter import Value, index

ADDRESS = ir.IntType(8).as_pointer()
_FASTCALL, _COLLECTED = 0x80, 1 << 14  # flags of a function and of a class
_LAYOUT = ir.FunctionType(ADDRESS, [ADDRESS, ADDRESS.as_pointer(), ir.IntType(64)])
_new_function = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)
_numbers, _lock = itertools.count(), threading.Lock()
_for_ever: list[Any] = []  # what machine code points to


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("code", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@functools.cache
def _engine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        processor_name(), processor_features(), opt=1, jit=True
    )
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


class Builtin:
    """A function being written. It checks neither the number of its arguments nor their classes."""

    def __init__(self, count: int) -> None:
        self.function = ir.Function(ir.Module(), _LAYOUT, f"queuesweep.direct.{next(_numbers)}")
        self.builder = builder = ir.IRBuilder(self.function.append_basic_block())
        given = self.function.args[1]
        self.arguments = [builder.load(builder.gep(given, [index(k)])) for k in range(count)]

    def call(self, name: str, result: ir.Type, *values: Value) -> Value:
        """Calls a function of Python's C interface."""
        address = ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value
        kind = ir.FunctionType(result, [value.type for value in values]).as_pointer()
        return self.builder.call(self.builder.inttoptr(index(address or 0), kind), values)

    def _address_of(self, item: Any) -> Value:
        _for_ever.append(item)
        return self.builder.inttoptr(index(id(item)), ADDRESS)

    def reference_to(self, item: Any) -> Value:
        self.call("Py_IncRef", ir.VoidType(), address := self._address_of(item))
        return address

    def allocated(self, kind: type, length: Value) -> Value:
        """A new object of a class with a length, such as `bytes`. Its contents are not zeroed."""
        maker = "_PyObject_GC_NewVar" if kind.__flags__ & _COLLECTED else "_PyObject_NewVar"
        made = self.call(maker, ADDRESS, self._address_of(kind), length)
        with self.builder.if_then(self.builder.icmp_unsigned("==", made, ADDRESS(None))):
            self.builder.ret(made)
        return made

    def returning(self, result: Value) -> Callable[..., Any]:
        self.builder.ret(result)
        with _lock:
            engine = _engine()
            engine.add_module(llvm.parse_assembly(str(self.function.module)))
            engine.finalize_object()
            code = engine.get_function_address(self.function.name)
        _for_ever.append(definition := _MethodDefinition(b"operation", code, _FASTCALL, None))
        return cast(Callable[..., Any], _new_function(ctypes.addressof(definition), None, None))

"""The LLVM code around Numba's: a C function of Python for each kernel, and the allocation of arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.types.containers import BaseTuple
from numba.np.arrayobj import populate_array

_BYTE, _INT, _WORD, _DOUBLE, _VOID = (
    ir.IntType(8),
    ir.IntType(32),
    ir.IntType(64),
    ir.DoubleType(),
    ir.VoidType(),
)
_POINTER = _BYTE.as_pointer()
# Offsets from the end of the object header, in PyArrayObject and PyArray_Descr. NumPy 2's ABI fixes them.
_TYPE, _DATA, _DIMENSIONS, _SHAPE, _DESCRIPTOR, _FLAGS, _KIND, _ITEM_SIZE = -8, 0, 8, 16, 40, 48, 8, 24
_C_CONTIGUOUS = 1
# Numba's record of an allocation starts with its count of references, and has the address of the data here.
_RECORD_DATA, _RECORD_BYTES = 24, 64


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(
        builder.module.globals.get(name) or ir.Function(builder.module, kind, name), arguments
    )


def _place(builder: Any, pointer: Any, offset: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [_WORD(offset)]), kind.as_pointer())


def define_allocation(module: Any) -> None:
    """Kernels return no array, so malloc and free can stand in for Numba's runtime."""
    allocate = ir.Function(module, ir.FunctionType(_POINTER, [_WORD, _INT]), "NRT_MemInfo_alloc_aligned")
    builder = ir.IRBuilder(allocate.append_basic_block())
    size, alignment = allocate.args[0], builder.zext(allocate.args[1], _WORD)
    record = _call(
        builder, "malloc", _POINTER, builder.add(size, builder.add(alignment, _WORD(_RECORD_BYTES)))
    )
    with builder.if_then(builder.icmp_unsigned("!=", record, _POINTER(None))):
        start = builder.add(builder.ptrtoint(record, _WORD), _WORD(_RECORD_BYTES))
        skipped = builder.add(builder.urem(builder.neg(start), alignment), _WORD(_RECORD_BYTES))
        builder.store(_WORD(1), _place(builder, record, 0, _WORD))
        builder.store(builder.gep(record, [skipped]), _place(builder, record, _RECORD_DATA, _POINTER))
    builder.ret(record)
    for name, stand_in, result, argument in (
        ("NRT_MemInfo_call_dtor", "free", _VOID, _POINTER),
        ("NRT_Free", "free", _VOID, _POINTER),
        ("NRT_Allocate", "malloc", _POINTER, _WORD),
    ):
        function = ir.Function(module, ir.FunctionType(result, [argument]), name)
        builder = ir.IRBuilder(function.append_basic_block())
        value = _call(builder, stand_in, result, *function.args)
        if result is _VOID:
            builder.ret_void()
        else:
            builder.ret(value)


class Entry:
    """Checks its arguments, releases the GIL, and calls one kernel. Its `self` is NumPy's array type."""

    def __init__(self, module: Any, name: str) -> None:
        self._function = ir.Function(module, ir.FunctionType(_POINTER, [_POINTER, _POINTER]), name)
        self._builder = ir.IRBuilder(self._function.append_basic_block())

    def define(self, compiled: Any) -> None:
        """`compiled` is Numba's result for the kernel."""
        builder, self._context, signature = self._builder, compiled.target_context, compiled.signature
        arguments = self._items(self._function.args[1], signature.args)
        self._require(self._call("PyErr_Occurred", _POINTER), _POINTER(None))
        thread = self._call("PyEval_SaveThread", _POINTER)
        status, value = self._context.call_conv.call_function(
            builder,
            self._context.declare_function(builder.module, compiled.fndesc),
            signature.return_type,
            signature.args,
            arguments,
        )
        self._call("PyEval_RestoreThread", _VOID, thread)
        with builder.if_then(status.is_error, likely=False):
            # Kernels check no index and divide as NumPy does, so only an allocation can fail.
            builder.ret(self._call("PyErr_NoMemory", _POINTER))
        builder.ret(self._boxed(value, signature.return_type))

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        return _call(self._builder, name, result, *arguments)

    def _require(self, found: Any, expected: Any) -> None:
        """Raises TypeError otherwise."""
        with self._builder.if_then(self._builder.icmp_unsigned("!=", found, expected), likely=False):
            self._call("PyErr_BadArgument", _INT)
            self._builder.ret(_POINTER(None))

    def _field(self, python_object: Any, offset: int, kind: Any) -> Any:
        return self._builder.load(_place(self._builder, python_object, object.__basicsize__ + offset, kind))

    def _array(self, given: Any, kind: Any) -> Any:
        builder, dtype = self._builder, np.dtype(str(kind.dtype))
        self._require(self._field(given, _TYPE, _POINTER), self._function.args[0])
        self._require(self._field(given, _DIMENSIONS, _INT), _INT(kind.ndim))
        self._require(
            builder.and_(self._field(given, _FLAGS, _INT), _INT(_C_CONTIGUOUS)), _INT(_C_CONTIGUOUS)
        )
        descriptor = self._field(given, _DESCRIPTOR, _POINTER)
        self._require(self._field(descriptor, _KIND, _BYTE), _BYTE(ord(dtype.kind)))
        self._require(self._field(descriptor, _ITEM_SIZE, _WORD), size := _WORD(dtype.itemsize))
        lengths = self._field(given, _SHAPE, _POINTER)
        shape = [builder.load(_place(builder, lengths, 8 * axis, _WORD)) for axis in range(kind.ndim)]
        strides = [size]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(length, strides[0]))
        array = self._context.make_array(kind)(self._context, builder)
        data = builder.bitcast(self._field(given, _DATA, _POINTER), array.data.type)
        populate_array(array, data, shape, strides, size, None)
        return array._getvalue()

    def _items(self, given: Any, kinds: Any) -> list[Any]:
        self._require(self._call("PyTuple_Size", _WORD, given), _WORD(len(kinds)))
        items = (self._call("PyTuple_GetItem", _POINTER, given, _WORD(at)) for at in range(len(kinds)))
        return list(map(self._unboxed, items, kinds))

    def _unboxed(self, given: Any, kind: Any) -> Any:
        if isinstance(kind, types.Array):
            return self._array(given, kind)
        if isinstance(kind, BaseTuple):
            return self._context.make_tuple(self._builder, kind, self._items(given, kind))
        if isinstance(kind, types.Boolean):
            return self._builder.icmp_signed("==", self._call("PyObject_IsTrue", _INT, given), _INT(1))
        if isinstance(kind, types.Float):
            return self._call("PyFloat_AsDouble", _DOUBLE, given)
        return self._call("PyLong_AsLongLong", _WORD, given)

    def _boxed(self, value: Any, kind: Any) -> Any:
        builder = self._builder
        if isinstance(kind, BaseTuple):
            boxed = self._call("PyTuple_New", _POINTER, _WORD(len(kind)))
            with builder.if_then(builder.icmp_unsigned("!=", boxed, _POINTER(None))):
                for at, own in enumerate(kind):
                    item = self._boxed(builder.extract_value(value, at), own)
                    self._call("PyTuple_SetItem", _INT, boxed, _WORD(at), item)
            return boxed
        if isinstance(kind, types.Boolean):
            return self._call("PyBool_FromLong", _POINTER, builder.zext(value, _WORD))
        if isinstance(kind, types.Float):
            return self._call("PyFloat_FromDouble", _POINTER, self._cast(value, kind, types.float64))
        if isinstance(kind, types.Integer):
            return self._call("PyLong_FromLongLong", _POINTER, self._cast(value, kind, types.int64))
        if kind != types.none:
            raise TypeError(f"a kernel may return numbers or nothing, not {kind}")
        # An empty format gives None.
        empty = builder.alloca(_BYTE)
        builder.store(_BYTE(0), empty)
        build = ir.FunctionType(_POINTER, [_POINTER], var_arg=True)
        name = "Py_BuildValue"
        return builder.call(
            builder.module.globals.get(name) or ir.Function(builder.module, build, name), [empty]
        )

    def _cast(self, value: Any, kind: Any, wanted: Any) -> Any:
        return self._context.cast(self._builder, value, kind, wanted)

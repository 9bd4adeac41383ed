"""Stages: maps between vectors that compiled code calls through a C function pointer.

The way from z to the misfit is a row of stages (prior, model, likelihood). A sampler sees one
pointer and one context, so its loop is compiled once and serves every model, Python ones too.

A stage's function is `status = f(context, x, y, active, first_chain)`:
- `x` is (inputs, LANES) and `y` is (outputs, LANES); `x` is left unchanged;
- bit k of `active` says that lane k is wanted. The others may hold anything, in and out;
- lane k belongs to chain `first_chain + k`, or to no chain if `first_chain` is NO_CHAIN;
- a status other than 0 means that a Python stage raised, and `check` raises it again.

A point that cannot be evaluated is no failure: its lane is NaN, and samplers reject it.
"""

import ctypes
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hpc_hybrid.arrays import Array
from hpc_hybrid.kernels.jit import c_function
from hpc_hybrid.kernels.vector import LANES, lane_array

NO_CHAIN = -1

_REALS, _INTEGERS = types.CPointer(types.float64), types.CPointer(types.int64)
_SIGNATURE = types.int64(_INTEGERS, _REALS, _REALS, types.int64, types.int64)
_PROTOTYPE = ctypes.CFUNCTYPE(
    ctypes.c_int64, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64
)
_raised = threading.local()


def stage_function(function: Callable[..., int]) -> Callable[[], Any]:
    """Mark a stage's function. It is compiled, or read from the cache, when first used."""
    return functools.cache(lambda: c_function(_SIGNATURE, function))


class Stage:
    """A function pointer with its context: a table of integers and of the addresses of arrays.

    The function reads entry k as `context[k]`, `reals(context, k)` or `integers(context, k)`.
    Arrays must be C-contiguous float64 or int64. A stage's scratch arrays make it unsafe to
    call from two threads at once.
    """

    def __init__(
        self, function: Callable[[], Any], inputs: int, outputs: int, *entries: int | Array
    ) -> None:
        self.inputs, self.outputs = inputs, outputs
        self._function, self._entries = function, entries
        self.context = np.array([_entry(entry) for entry in entries], np.int64)

    @functools.cached_property
    def handle(self) -> int:
        """The one integer that `call` needs. It is valid while this object lives."""
        self._record = np.array([self._function().address, self.context.ctypes.data], np.int64)
        return self._record.ctypes.data

    @functools.cached_property
    def _direct(self) -> tuple[Any, Array, Array]:
        function = _PROTOTYPE(self._function().address)
        return function, lane_array(self.inputs), lane_array(self.outputs)

    def __call__(self, rows: Array, first_chain: int = NO_CHAIN) -> Array:
        """Map each row of (count, inputs). With `first_chain`, row k belongs to that chain + k."""
        rows = np.asarray(rows, np.float64)
        if rows.ndim != 2 or rows.shape[1] != self.inputs:
            raise ValueError(f"expected rows of {self.inputs} numbers, got shape {rows.shape}")
        function, x, y = self._direct
        addresses = self.context.ctypes.data, x.ctypes.data, y.ctypes.data
        result = np.empty((len(rows), self.outputs))
        for start in range(0, len(rows), LANES):
            count = min(LANES, len(rows) - start)
            x[:, :count] = rows[start : start + count].T
            x[:, count:] = x[:, :1]
            chain = NO_CHAIN if first_chain == NO_CHAIN else first_chain + start
            check(function(*addresses, (1 << count) - 1, chain))
            result[start : start + count] = y[:, :count].T
        return result


class Callback(Stage):
    """A stage written in Python.

    `function(rows, chains)` gets a fresh (count, inputs) array of the wanted lanes, and the chain
    of each row (or NO_CHAIN). It returns (count, outputs).
    """

    def __init__(
        self, function: Callable[[Array, Sequence[int]], Array], inputs: int, outputs: int
    ) -> None:
        @functools.lru_cache(maxsize=64)
        def view(address: int, rows: int) -> Array:
            memory = (ctypes.c_double * (rows * LANES)).from_address(address)
            return np.ctypeslib.as_array(memory).reshape(rows, LANES).T

        def enter(context: int, x: int, y: int, active: int, first_chain: int) -> int:
            try:
                lanes, index = _lanes_in(active)
                chains = [first_chain if first_chain < 0 else first_chain + k for k in lanes]
                if lanes:
                    view(y, outputs)[index] = function(view(x, inputs)[index].copy(), chains)
            except BaseException as error:  # nothing may unwind through compiled frames
                _raised.error = error
                return 1
            return 0

        pointer: Any = _PROTOTYPE(enter)
        pointer.address = ctypes.cast(pointer, ctypes.c_void_p).value
        super().__init__(lambda: pointer, inputs, outputs)


def check(status: int) -> None:
    """Raise what a Python stage raised, if `status` says that one did."""
    if status:
        error, _raised.error = _raised.error, None
        raise error


@functools.cache
def _lanes_in(active: int) -> tuple[list[int], Any]:
    lanes = [lane for lane in range(LANES) if active >> lane & 1]
    return lanes, slice(len(lanes)) if active == (1 << len(lanes)) - 1 else np.array(lanes)


def _entry(entry: int | Array) -> int:
    if not isinstance(entry, np.ndarray):
        return int(entry)
    if entry.dtype.itemsize != 8 or not entry.flags.c_contiguous:
        raise TypeError("a stage's arrays must be C-contiguous, of 64-bit numbers")
    return entry.ctypes.data


def _pointer_entry(kind: Any) -> Any:
    def define(typing: Any, table: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            address = builder.load(builder.gep(values[0], [values[1]]))
            return builder.inttoptr(address, context.get_value_type(kind))

        return kind(_INTEGERS, types.int64), emit

    return intrinsic(define)


reals = _pointer_entry(_REALS)
integers = _pointer_entry(_INTEGERS)


def _define_call(typing: Any, handle: Any, x: Any, y: Any, active: Any, first_chain: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        word = ir.IntType(64)
        record = builder.inttoptr(values[0], word.as_pointer())
        table = builder.inttoptr(builder.load(builder.gep(record, [word(1)])), word.as_pointer())
        shape = ir.FunctionType(word, [table.type, *(value.type for value in values[1:])])
        function = builder.inttoptr(builder.load(record), shape.as_pointer())
        return builder.call(function, [table, *values[1:]])

    return types.int64(types.int64, _REALS, _REALS, types.int64, types.int64), emit


# call(handle, x, y, active, first_chain) -> status. For an array, pass skip(array, 0).
call: Any = intrinsic(_define_call)

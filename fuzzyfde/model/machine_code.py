"""Expressions to machine code, through LLVM. No source text is generated or run.

Each function has the C signature void f(double t, double *x, double *p, double *out). The leaves are
"slot" nodes, which index x, and "constant" nodes, which index p.
"""

import math
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from fuzzyfde.model.expression import SYMBOLS, Expr, find, fold, gated, node, rebuilt
from uq.functions import FUNCTIONS

_DOUBLE = ir.DoubleType()
_POINTER = _DOUBLE.as_pointer()
_INDEX = ir.IntType(64)
SIGNATURE = ir.FunctionType(ir.VoidType(), [_DOUBLE, _POINTER, _POINTER, _POINTER])
_LARGEST_UNROLLED_POWER = 16
_MOST_OPTIMISED = 3000  # instructions; the time to optimise one long block grows like its square
_DIGAMMA_STEP = 1e-5
_LOCK = threading.Lock()


def slot(index: int) -> Expr:
    return node("slot", value=index)


def constant(index: int) -> Expr:
    return node("constant", value=index)


class MachineCode:
    """Compiled functions, valid while this object lives.

    Parts that depend on symbols alone are computed once a run: the caller puts the values of
    `constants` into p, after the first `reserved` places.
    """

    def __init__(self, functions: Sequence[Sequence[Expr]], reserved: int = 0) -> None:
        hoisted: dict[Expr, Expr] = {}

        def hoist(current: Expr, args: list[Expr]) -> Expr:
            if current.uses == SYMBOLS:
                return hoisted.setdefault(current, constant(reserved + len(hoisted)))
            return rebuilt(current, args)

        module = ir.Module()
        for index, outputs in enumerate(functions):
            lowered = fold(gated(outputs), hoist, lambda current: current.uses == SYMBOLS)
            _Emitter(module, f"f{index}").emit(lowered)
        self.constants = list(hoisted)
        self._tables = find([x for outputs in functions for x in outputs], "numbers")  # the code reads their arrays
        with _LOCK:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            machine = llvm.Target.from_default_triple().create_target_machine(opt=1, jit=True)
            context = llvm.create_context()
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module), context), machine)
            # The finaliser holds both from outside any cycle, where the collector could free them in either order.
            weakref.finalize(self, _release, engine, context).atexit = False
            engine.finalize_object()
            self.addresses = [engine.get_function_address(f"f{i}") for i in range(len(functions))]


def _release(engine: Any, context: Any) -> None:
    """The engine's module lives in the context, so the engine must go first."""
    engine.close()
    context.close()


class _Emitter:
    """Writes one function. The table of functions calls its public methods."""

    undefined = _DOUBLE(math.nan)

    def __init__(self, module: ir.Module, name: str) -> None:
        self.module = module
        function = ir.Function(module, SIGNATURE, name)
        self.time, self.slots, self.constants, self.out = function.args
        self.builder = ir.IRBuilder(function.append_basic_block())

    def emit(self, outputs: Sequence[Expr]) -> None:
        for index, value in enumerate(fold(outputs, self._value)):
            self.builder.store(value, self._address(self.out, index))
        self.builder.ret_void()
        if len(self.builder.block.instructions) > _MOST_OPTIMISED:
            self.builder.function.attributes.add("noinline")
            self.builder.function.attributes.add("optnone")

    def _address(self, array: Any, index: int) -> Any:
        return self.builder.gep(array, [_INDEX(index)])

    def _library(self, name: str, *args: Any) -> Any:
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(_DOUBLE, [_DOUBLE] * len(args)), name)
        return self.builder.call(self.module.globals[name], args)

    def _value(self, current: Expr, args: list[Any]) -> Any:
        builder = self.builder
        match current.op:
            case "number":
                return _DOUBLE(current.value)
            case "numbers":
                return current.value.array
            case "time":
                return self.time
            case "slot":
                return builder.load(self._address(self.slots, current.value))
            case "constant" | "flag":
                return builder.load(self._address(self.constants, current.value))
        code = FUNCTIONS[current.op].code
        return self._library(code, *args) if isinstance(code, str) else code(self, *args)

    def select(self, x: Any, at_least_zero: Any, otherwise: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(">=", x, _DOUBLE(0.0)), at_least_zero, otherwise)

    def step(self, x: Any) -> Any:
        zero = _DOUBLE(0.0)
        below = self.builder.select(self.builder.fcmp_ordered("<", x, zero), zero, self.undefined)
        return self.select(x, _DOUBLE(1.0), below)

    def extreme(self, comparison: str, x: Any, y: Any) -> Any:
        """The minimum or maximum, and NaN if either is NaN."""
        chosen = self.builder.select(self.builder.fcmp_ordered(comparison, x, y), x, y)
        return self.builder.select(self.builder.fcmp_unordered("!=", x, x), x, chosen)

    def power(self, base: Any, exponent: Any) -> Any:
        if not isinstance(exponent, ir.Constant) or exponent.constant not in range(2, _LARGEST_UNROLLED_POWER + 1):
            return self._library("pow", base, exponent)
        result = base
        for bit in bin(int(exponent.constant))[3:]:
            result = self.builder.fmul(result, result)
            if bit == "1":
                result = self.builder.fmul(result, base)
        return result

    def _element(self, array: Any, index: Any) -> Any:
        return self.builder.load(self.builder.gep(_INDEX(array.ctypes.data).inttoptr(_POINTER), [index]))

    def piece(self, times: Any, x: Any) -> Any:
        """A binary search, written out without branches."""
        builder, passed, remaining = self.builder, _INDEX(0), len(times) + 1
        while remaining > 1:
            half = remaining // 2
            is_past = builder.fcmp_ordered("<=", self._element(times, builder.add(passed, _INDEX(half - 1))), x)
            passed, remaining = builder.select(is_past, builder.add(passed, _INDEX(half)), passed), remaining - half
        return builder.sitofp(passed, _DOUBLE)

    def entry(self, numbers: Any, index: Any) -> Any:
        """Whatever the index is, the read stays inside the array."""
        inside = self.select(index, self.extreme("<", index, _DOUBLE(len(numbers) - 1.0)), _DOUBLE(0.0))
        return self._element(numbers, self.builder.fptosi(inside, _INDEX))

    def digamma(self, x: Any) -> Any:
        """The C library has no digamma; a central difference of log Γ gives ten digits."""
        above = self._library("lgamma", self.builder.fadd(x, _DOUBLE(_DIGAMMA_STEP)))
        below = self._library("lgamma", self.builder.fsub(x, _DOUBLE(_DIGAMMA_STEP)))
        return self.builder.fdiv(self.builder.fsub(above, below), _DOUBLE(2 * _DIGAMMA_STEP))

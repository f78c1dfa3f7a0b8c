"""The two inner loops over a step's stages, as vector instructions. Numba leaves loops this short scalar."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from fuzzyfde.solver.kernel.layout import STAGES

_VECTOR = ir.VectorType(ir.DoubleType(), STAGES)
_LANE = ir.IntType(32)
_FUSED = ("contract",)


def _data(context: Any, builder: Any, signature: Any, args: Any, index: int) -> Any:
    return context.make_array(signature.args[index])(context, builder, args[index]).data


def _load(builder: Any, pointer: Any) -> Any:
    return builder.load(builder.bitcast(pointer, _VECTOR.as_pointer()), align=8)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_LANE, STAGES)(lanes))


@intrinsic
def add_rows(_: Any, weights: Any, rows: Any, count: Any, stride: Any, out: Any) -> Any:
    """out[i] = Σ weights[k] rows[k stride + i] over k < count, for each stage i."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factors, table, target = (_data(context, builder, signature, args, index) for index in (0, 1, 4))
        total = cgutils.alloca_once_value(builder, _VECTOR([0.0] * STAGES))
        with cgutils.for_range(builder, args[2]) as loop:
            factor = builder.load(builder.gep(factors, [loop.index]))
            spread = _shuffle(builder, builder.insert_element(_VECTOR(None), factor, _LANE(0)), [0] * STAGES)
            row = _load(builder, builder.gep(table, [builder.mul(loop.index, args[3])]))
            product = builder.fmul(spread, row, flags=_FUSED)
            builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)
        builder.store(builder.load(total), builder.bitcast(target, _VECTOR.as_pointer()), align=8)
        return context.get_dummy_value()

    return numba.void(weights, rows, numba.intp, numba.intp, out), emit


@intrinsic
def add_products(_: Any, left: Any, right: Any) -> Any:
    """Σ left[i] right[i] over the stages."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = builder.fmul(*(_load(builder, _data(context, builder, signature, args, i)) for i in (0, 1)))
        half = STAGES // 2
        while half:
            total = builder.fadd(total, _shuffle(builder, total, [lane ^ half for lane in range(STAGES)]))
            half //= 2
        return builder.extract_element(total, _LANE(0))

    return numba.float64(left, right), emit

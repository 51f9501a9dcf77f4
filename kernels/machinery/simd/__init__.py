"""Explicit vectors for Numba.

A recursion takes its states one after another, so there is nothing to vectorise within one queue.
Instead each lane of a vector holds another queue. A kernel is written like scalar code, and is
vector code whatever LLVM's loop vectoriser decides. To read one, these are enough:

| name | meaning |
|---|---|
| `Lanes` | a double in each of `WIDTH` lanes |
| `Wide` | a non-negative number in each lane, with a 64-bit exponent, so it cannot overflow |
| `Number` | either of the two, in code that is compiled for both |
| `like(example, x)`, `narrow(x)` | x as the example's kind of number; x as a double |
| `shifted(x, bits)` | x × 2^bits, as a wide number |
| `Mask`, `where(mask, a, b)` | a truth value in each lane; `a if mask else b` in each |
| `any_lane(mask)` | whether any lane needs a branch, or another turn of a loop |
| `Tile` | which series the lanes hold; `load` and `store` move their values |
| `Strip` | a scratch array of vectors |

Lanes never influence each other, which keeps results independent of how points are grouped.

| module | job |
|---|---|
| `types`, `operators`, `arithmetic`, `elementary`, `memory` | what kernels use |
| `emitter` | the LLVM instructions behind them |
| `primitive` | makes an operation that Numba can compile from a function that writes those |
| `interpreted`, `builtin` | make the same operation callable from Python |
"""

from queuesweep.kernels.machinery.simd.arithmetic import (
    absolute,
    any_lane,
    exponent,
    floor,
    fma,
    highest,
    inverse_scale,
    is_wide,
    is_zero,
    lanes,
    like,
    lowest,
    mantissa,
    maximum,
    minimum,
    narrow,
    shifted,
    where,
    where_fields,
    wide,
)
from queuesweep.kernels.machinery.simd.elementary import (
    all_lanes,
    exp,
    flushed,
    has_bit,
    log10,
    no_lanes,
)
from queuesweep.kernels.machinery.simd.memory import (
    flag,
    law_rows,
    load,
    load_column,
    series_at_once,
    set_vector,
    stack_strip,
    stack_strip_like,
    store,
    store_columns,
    store_where,
    strip,
    strip_like,
    tile,
    tile_strip,
    vector_at,
    workspace,
)
from queuesweep.kernels.machinery.simd.operators import multiply_add
from queuesweep.kernels.machinery.simd.primitive import keep_loops_rolled
from queuesweep.kernels.machinery.simd.types import WIDTH, Lanes, Mask, Number, Strip, Tile, Wide

__all__ = [
    "WIDTH",
    "Lanes",
    "Mask",
    "Number",
    "Strip",
    "Tile",
    "Wide",
    "absolute",
    "all_lanes",
    "any_lane",
    "exp",
    "exponent",
    "flag",
    "floor",
    "flushed",
    "fma",
    "has_bit",
    "highest",
    "inverse_scale",
    "is_wide",
    "is_zero",
    "keep_loops_rolled",
    "lanes",
    "law_rows",
    "like",
    "load",
    "load_column",
    "log10",
    "lowest",
    "mantissa",
    "maximum",
    "minimum",
    "multiply_add",
    "narrow",
    "no_lanes",
    "series_at_once",
    "set_vector",
    "shifted",
    "stack_strip",
    "stack_strip_like",
    "store",
    "store_columns",
    "store_where",
    "strip",
    "strip_like",
    "tile",
    "tile_strip",
    "vector_at",
    "where",
    "where_fields",
    "wide",
    "workspace",
]

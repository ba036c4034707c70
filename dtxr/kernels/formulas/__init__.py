"""Arithmetic without branches, written once for a single number and for a *pack* of them.

A `formula` is a plain Python function. When a kernel calls one, it is run once, at compile time, on stand-ins
whose operators write instructions into that kernel. So it takes next to no time to compile, where each
function that numba compiles takes a tenth of a second. On packs it is vector code by construction.

- Its Python loops unroll. It cannot branch: `where` chooses, and `&`, `|` and `~` join conditions.
- It calls only formulas and plain Python. Loops of unknown length belong to the kernel.
- A pack keeps its precision whatever single number it meets. Among single numbers, a Python float is float64.
- ``array[k, run(i)]`` is the pack of an array's values from *i* on, to read or to write.
"""

from dtxr.kernels.formulas.bridge import formula
from dtxr.kernels.formulas.functions import (
    anywhere,
    cast,
    columns,
    double,
    filled,
    floor,
    integer,
    joined,
    maximum,
    minimum,
    rint,
    single,
    sqrt,
    where,
)
from dtxr.kernels.formulas.memory import ROW, run
from dtxr.kernels.formulas.numbers import PACK

__all__ = [
    "PACK",
    "ROW",
    "anywhere",
    "cast",
    "columns",
    "double",
    "filled",
    "floor",
    "formula",
    "integer",
    "joined",
    "maximum",
    "minimum",
    "rint",
    "run",
    "single",
    "sqrt",
    "where",
]

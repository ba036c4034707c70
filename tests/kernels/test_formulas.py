"""A formula gives what NumPy gives, on single numbers and on packs."""

import operator
from typing import NamedTuple

import numba
import numpy as np
import pytest

from dtxr.kernels import formulas as f
from dtxr.kernels.eigen import eigenvalues, eigenvector
from dtxr.kernels.formulas import PACK, ROW, channels, formula, run

ODD = [0.0, 1.0, -1.0, 2.5, -3.5, 1e-30, 7e8, np.inf, -np.inf, np.nan]
A, B = (np.resize(side, 8 * 16).astype(np.float32) for side in np.meshgrid(ODD, ODD))
COMPARISONS = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]
#: As a formula, and in NumPy.
CASES = [
    *[(op, op) for op in (operator.add, operator.sub, operator.mul, operator.truediv, *COMPARISONS)],
    (lambda a, b: 2 - a,) * 2,
    (lambda a, b: 1 / a,) * 2,
    (lambda a, b: np.float32(2) * -abs(a),) * 2,
    (lambda a, b: ~(a > 0) & (b < 1) | (a == 2.5),) * 2,
    (lambda a, b: a.view(np.int32) >> np.int32(23),) * 2,
    (lambda a, b: a.view(np.uint32) >> np.uint32(23),) * 2,
    (lambda a, b: a.view(np.int32) < b.view(np.int32),) * 2,
    (lambda a, b: (a.view(np.int32) & np.int32(255)) << np.int32(3),) * 2,
    (lambda a, b: f.single(a > b), lambda a, b: a > b),
    (lambda a, b: f.sqrt(a), lambda a, b: np.sqrt(a)),
    (lambda a, b: f.floor(a), lambda a, b: np.floor(a)),
    (lambda a, b: f.rint(a), lambda a, b: np.rint(a)),
    (f.minimum, lambda a, b: np.where(a < b, a, b)),
    (f.maximum, lambda a, b: np.where(a > b, a, b)),
    (lambda a, b: f.where(a > b, (a, 1.0), (b, a))[1], lambda a, b: np.where(a > b, 1, a)),
    (lambda a, b: f.integer(f.where(abs(a) < 9, a, 0)), lambda a, b: np.trunc(np.where(abs(a) < 9, a, 0))),
]


def called(func, *arguments):
    traced = formula(func)
    return numba.njit(error_model="numpy")(lambda given: traced(*given))(arguments)


@pytest.mark.parametrize("lanes", [1, PACK])
def test_operators_and_functions(lanes):
    @formula
    def each(a, b, start, out):
        at = start if lanes == 1 else run(start)
        for row, (func, _) in enumerate(CASES):
            out[row, at] = f.single(func(a[at], b[at]))

    @numba.njit
    def loop(a, b, out):
        for start in range(0, len(a), lanes):
            each(a, b, start, out)

    loop(A, B, found := np.zeros((len(CASES), len(A)), np.float32))
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(found, [np.float32(func(A, B)) for _, func in CASES])


def test_a_pack_keeps_its_precision_and_single_numbers_follow_numba():
    seen = {}

    def look(a, scale, count):
        pack, t = a[ROW], tuple(a[run(n)] for n in range(6))
        seen["packs"] = [pack * scale, 0.1 + pack, pack * count, *eigenvector(t, eigenvalues(t)[0])]
        seen["wide"] = [a[0] * 0.1, a[0] * scale, pack + f.double(pack), f.integer(pack) * 0.5]
        seen["narrow"] = [a[0] * a[1], a[0] * np.float32(2)]

    called(look, A, 0.1, 3)
    found = {name: {value.dtype.name for value in values} for name, values in seen.items()}
    assert found == {"packs": {"float32"}, "wide": {"float64"}, "narrow": {"float32"}}


def test_indexing_follows_strides_and_gathers():
    table, picks = np.arange(6.0 * PACK).reshape(2, 3, PACK), np.arange(PACK)[::-1].copy()
    out, marks = np.zeros((2, PACK), np.int16), np.zeros(PACK, bool)

    def read(table, turned, picks, out, marks):
        out[0, ROW], out[1, ROW] = table[1, 2, picks[ROW]], turned[5, 2, 1]
        marks[ROW] = picks[ROW] > 2
        return f.anywhere(marks[ROW]), f.anywhere(picks[ROW] < 0), table.shape[1]

    assert called(read, table, table.T, picks, out, marks) == (True, False, 3)
    assert out.tolist() == [table[1, 2, ::-1].tolist(), [table[1, 2, 5]] * PACK]
    assert (marks == (picks > 2)).all()


@pytest.mark.parametrize("count", [4, 16, 32])
def test_columns_transposes(count):
    def transpose(rows, out):
        for n, column in enumerate(f.columns([rows[row, run(0, 4)] for row in range(count)])):
            out[n, run(0, count)] = column

    rows = np.arange(4 * count, dtype=np.float32).reshape(count, 4)
    called(transpose, rows, out := np.zeros((4, count), np.float32))
    np.testing.assert_array_equal(out, rows.T)


class Pair(NamedTuple):
    first: float
    second: tuple


def test_named_tuples_go_in_and_come_out():
    assert called(lambda pair: Pair(pair.second[1], (pair.first, 7)), Pair(1.5, (2, True))) == (
        True,
        (1.5, 7),
    )


@pytest.mark.parametrize(
    "func, complaint",
    [
        (lambda a: 1 if a[0, 0] > 0 else 2, "cannot branch"),
        (lambda a: a[0], "cannot index"),
        (lambda a: a[0, ROW], "cannot index"),  # the rows are not contiguous
        (lambda a: (a[0, 0] > 0) + (a[0, 0] > 1), "Cast it first"),
    ],
)
def test_what_a_formula_cannot_do_is_refused(func, complaint):
    with pytest.raises((TypeError, numba.TypingError), match=complaint):
        called(func, np.zeros((PACK, PACK)).T)


def test_a_kernel_computes_with_short_packs():
    @numba.njit
    def work(table, out):
        mixed = 2 * channels.eight(table, 3) - channels.eight(table, 4) * channels.eight(table, 0) + 0.5
        channels.store(out, 1, mixed)
        return channels.total(mixed), channels.total(2.0), channels.unpacked(channels.four(table, 8))

    flat, out = np.arange(12, dtype=np.float32), np.zeros((2, 5), np.float32)
    expected = 2 * flat[3:11] - flat[4:] * flat[:8] + 0.5
    assert work(flat.reshape(3, 4), out) == (expected.sum(), 2, (8, 9, 10, 11))
    assert out.ravel().tolist() == [0, *expected, 0]
    out.flags.writeable = False
    with pytest.raises((TypeError, numba.TypingError), match="cannot write"):
        work(flat, out)

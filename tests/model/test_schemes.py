import numpy as np
import pytest

import dtxr
from tests.support import angle

WESTIN_21 = """1 1 0 1 1 0 0 0 -1; -1 0 0 0 1 1 0 1 1; 1 0 1 0 -1 0 1 0 1;
    -1 0 0 0 1 -1 0 -1 1; 1 -1 0 -1 1 0 0 0 -1; 1 0 -1 0 -1 0 -1 0 1"""
WESTIN_A5 = """1 0 1 0 -1 0 1 0 1; 1 0 -1 0 -1 0 -1 0 1; -1 0 0 0 1 1 0 1 1;
    -1 0 0 0 1 -1 0 -1 1; 1 1 0 1 1 0 0 0 -1; 1 -1 0 -1 1 0 0 0 -1"""


@pytest.mark.parametrize(("scheme", "printed"), [("westin", WESTIN_21), ("basser", WESTIN_A5)])
def test_dual_bases_are_those_printed(scheme, printed):
    expected = np.array([row.split() for row in printed.split(";")], float) / 2
    np.testing.assert_allclose(dtxr.dual_basis(dtxr.directions(scheme)).reshape(6, 9), expected, atol=1e-12)


def test_the_misprinted_set_has_rank_five():
    printed = dtxr.directions("basser")
    printed[0] = np.array([1, 0, -1]) / np.sqrt(2)
    with pytest.raises(dtxr.GradientError, match="rank 5"):
        dtxr.dual_basis(printed)


def test_b_value_of_a_typical_sequence():
    assert dtxr.b_value(40, 20, 40) == pytest.approx(
        (2.67522e8 * 0.04 * 0.02) ** 2 * (0.04 - 0.02 / 3) / 1e6, rel=1e-5
    )


@pytest.mark.parametrize(("n", "least"), [(3, 89.9), (6, 63.4), (30, 24), (64, 16)])
def test_repulsion_spreads_directions(n, least):  # 6 directions make an icosahedron: 63.43°
    g = dtxr.directions(n)
    np.testing.assert_allclose(np.linalg.norm(g, axis=1), 1)
    assert (angle(g[:, None], g[None]) + 180 * np.eye(n)).min() > least

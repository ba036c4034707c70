import numpy as np
import pytest

from dtxr.kernels.cleaning.spectra import Spectra


def with_eigenvalues(values, count=20):
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(count, len(values), len(values))))[0]
    matrices = turns * values @ turns.swapaxes(1, 2)
    return (matrices + matrices.swapaxes(1, 2)) / 2


CASES = {
    "one value": (with_eigenvalues([3.0]), 1),
    "two values": (with_eigenvalues([3.0, 1]), 1),
    "spread out": (with_eigenvalues(np.geomspace(1e9, 1e3, 33)), 12),
    "large": (with_eigenvalues(np.linspace(2, 1, 130), 2), 40),
    "tiny": (with_eigenvalues(np.linspace(2e-200, 1e-200, 8)), 3),
    "equal": (with_eigenvalues([5.0] * 6 + [1] * 7), 6),
    "nearly equal": (with_eigenvalues([*(5 + 1e-15 * np.arange(6)), *[1] * 7]), 6),
    "low rank": (with_eigenvalues([4.0, 3, 2] + [0] * 20), 3),
    "diagonal": (np.diag([1.0, 4, 0, 4, 2, 4])[None], 4),
    "two blocks": (np.kron(np.eye(2), with_eigenvalues([7.0, 3, 1, 0])), 4),
}


@pytest.mark.parametrize("case", CASES)
def test_the_values_and_the_leading_subspace_are_lapacks(case):
    matrices, count = CASES[case]
    values, vectors = np.linalg.eigh(matrices)
    spectra = Spectra(matrices)
    np.testing.assert_allclose(spectra.values, values[:, ::-1], 0, 1e-13 * values.max())
    ours, theirs = spectra.leading(np.array(count)), vectors[..., -count:]
    np.testing.assert_allclose(ours.swapaxes(1, 2) @ ours, theirs @ theirs.swapaxes(1, 2), 0, 1e-10)


@pytest.mark.parametrize("case", [*CASES, "zero"])
def test_all_vectors_are_orthonormal_even_where_the_matrix_does_not_decide_them(case):
    matrices = CASES[case][0] if case in CASES else np.zeros((1, 40, 40))
    vectors = Spectra(matrices).leading(np.array(len(matrices[0])))
    assert np.abs(vectors @ vectors.swapaxes(1, 2) - np.eye(len(matrices[0]))).max() < 1e-8


def test_a_matrix_gives_the_same_bits_in_any_company():
    matrices, counts = CASES["spread out"][0], np.arange(20)
    together, alone = Spectra(matrices), Spectra(matrices[7:8])
    np.testing.assert_array_equal(together.values[7:8], alone.values)
    np.testing.assert_array_equal(together.leading(counts)[7:8], alone.leading(counts[7:8]))

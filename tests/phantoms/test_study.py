"""The synthetic study holds what it says."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import dtxr
from dtxr.phantoms import people
from dtxr.phantoms.scan import table_of

GRID = people.grid_of(5)


def person(effect=0.0, seed=0):
    return people.person(GRID, effect, np.random.default_rng(seed))


def matrices(tissue):
    return tissue.tensor[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]


def inside(tissue, name):
    return tissue.labels == {own: label for label, own in tissue.names.items()}[name]


def points():
    return GRID.to_world(np.indices(GRID.shape).reshape(3, -1).T[:, ::-1])


def test_a_patient_differs_only_by_the_fa_of_one_tract_on_the_left():
    well, ill = person(), person(0.3)
    tract = inside(well, "corticospinal_left")
    assert tract.sum() > 100 and (points()[tract, 0] < 0).mean() > 0.95
    np.testing.assert_allclose(
        people.anisotropy(ill.tensor[tract]), 0.7 * people.anisotropy(well.tensor[tract])
    )
    np.testing.assert_allclose(*(matrices(one).trace(axis1=1, axis2=2) for one in (well, ill)))
    np.testing.assert_array_equal(ill.tensor[~tract], well.tensor[~tract])


def test_heads_differ_in_size_and_place():
    brains = [person(seed=seed).s0 > 0 for seed in range(4)]
    assert np.ptp(np.log([brain.sum() for brain in brains])) > 0.05
    assert np.ptp([points()[brain].mean(axis=0) for brain in brains], axis=0).min() > 2


def test_fibres_turn_with_the_head(monkeypatch):
    turn, still = Rotation.from_euler("y", 25, degrees=True).as_matrix(), np.zeros((1, 3))
    axes = []
    for matrix in (np.eye(3), turn.T):
        shape = people.Shape(matrix, np.zeros(3), still, np.zeros(1), still)
        monkeypatch.setattr(people.Shape, "drawn", lambda rng, shape=shape: shape)
        tissue = person()
        axes.append(
            np.linalg.eigh(matrices(tissue)[inside(tissue, "corticospinal_right")].mean(axis=0))[1][:, 2]
        )
    assert abs(axes[1] @ turn @ axes[0]) > np.cos(np.radians(2))


def test_the_slopes_are_those_of_the_map():
    shape, at = people.Shape.drawn(np.random.default_rng(1)), points()[::997]
    by_differences = np.stack(
        [(shape.points(at + d) - shape.points(at - d)) / 0.02 for d in 0.01 * np.eye(3)], -1
    )
    np.testing.assert_allclose(shape.slopes(at), by_differences, atol=1e-6)


def test_a_head_that_has_turned_is_scanned_with_its_fibres_turned():
    tissue, table, matrix = person(), table_of(1000, 12), np.eye(4)
    matrix[:3, :3] = turn = Rotation.from_euler("y", 25, degrees=True).as_matrix()
    scan = people.scanned(tissue, GRID, table, np.array([matrix] * 13), 0, np.random.default_rng(0))
    tract = inside(tissue, "corticospinal_right")
    x, y, z = GRID.to_index(points()[tract] @ turn.T).round().astype(int).T
    fitted = scan.dti.fit().tensor.values[:, z, y, x].mean(axis=1)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    found, put = (np.linalg.eigh(mean)[1][:, 2] for mean in (fitted, matrices(tissue)[tract].mean(axis=0)))
    assert abs(found @ turn @ put) > np.cos(np.radians(3))


def test_it_is_a_bids_folder_that_only_replaces_its_own_kind(tmp_path):
    small = {"spacing": 8, "folder": tmp_path / "study"}
    cohort = dtxr.phantom_study(**small, n_subjects=3)
    assert cohort.scans.group.tolist() == ["control", "patient", "control"]
    first = cohort[0].open().dwi.values
    assert first.shape == (22, 17, 24, 20) and first[:, 0, 0, 0].std() > 10
    with pytest.raises(dtxr.FileError, match="overwrite=True"):
        dtxr.phantom_study(**small)
    again = dtxr.phantom_study(**small, n_subjects=1, overwrite=True)
    assert len(again) == 1 and np.array_equal(again[0].open().dwi.values, first)

    (description := tmp_path / "study/dataset_description.json").write_text('{"Name": "Mine"}')
    with pytest.raises(dtxr.FileError, match="no synthetic study"):
        dtxr.phantom_study(**small, overwrite=True)
    assert "Mine" in description.read_text() and again[0].path.exists()

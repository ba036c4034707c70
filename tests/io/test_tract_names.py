"""Data on streamlines keep their names and values, whatever another program called them."""

import nibabel as nib
import numpy as np
import pytest

import dtxr

LINES = [np.array([[0, 0, 0], [0, 0, 5], [0, 0, 10]], "f4"), np.array([[1, 0, 0], [1, 4, 0]], "f4")]


def opened(path, by_line, by_point):
    """Written by nibabel, with one number for all points under each name."""
    by_line = {name: np.array(values, "f4").reshape(2, -1) for name, values in by_line.items()}
    by_point = {name: [np.full((len(line), 1), value) for line in LINES] for name, value in by_point.items()}
    nib.streamlines.save(nib.streamlines.Tractogram(LINES, by_line, by_point, np.eye(4)), str(path))
    return dtxr.open_tracts(path)


@pytest.mark.parametrize("name", ["FA", "points", "n_points", "streamline", "axis"])
def test_one_name_by_point_and_by_streamline(name, tmp_path):
    tracts = opened(tmp_path / "a.trk", {name: [1, 2]}, {name: 0.5})
    ds = tracts.to_dataset()
    assert ds[f"{name}_by_streamline"].values.tolist() == [1, 2] and ds.n_points.values.tolist() == [3, 2]
    assert ds["FA" if name == "FA" else f"{name}_by_point"].values.tolist() == [0.5] * 5

    tracts.save(tmp_path / "b.trx")
    dtxr.open_tracts(tmp_path / "b.trx").to_zarr(tmp_path / "c.zarr")
    dtxr.open_tracts(tmp_path / "c.zarr").save(tmp_path / "d.trk")
    back = nib.streamlines.load(tmp_path / "d.trk").tractogram
    assert back.data_per_streamline[name].tolist() == [[1], [2]]
    assert back.data_per_point[name].get_data().tolist() == [[0.5]] * 5
    np.testing.assert_array_equal(back.streamlines.get_data(), np.concatenate(LINES))

    tracts.save(tmp_path / "e.vtk")
    raw = (tmp_path / "e.vtk").read_bytes()
    assert f"{name} 1 2 float\n".encode() + np.array([1, 2], ">f4").tobytes() + b"\n" in raw
    assert f"{name} 1 5 float\n".encode() + np.full(5, 0.5, ">f4").tobytes() + b"\n" in raw


def test_names_that_a_store_cannot_hold(tmp_path):
    data = {"l1/l2": [1, 2], "zarr.json": [3, 4], "rgb": [[1, 2, 3], [4, 5, 6]], "rgb_column": [7, 8]}
    opened(tmp_path / "a.trk", data, {}).to_zarr(tmp_path / "a.zarr")
    dtxr.open_tracts(tmp_path / "a.zarr").save(tmp_path / "b.trk")
    back = nib.streamlines.load(tmp_path / "b.trk").tractogram.data_per_streamline
    assert {name: values.squeeze().tolist() for name, values in back.items()} == data


def test_fractions_under_a_name_of_dtxrs_are_not_cut(tmp_path):
    data = {"label": [0.5, 2], "seed": [np.nan, 1], "stop_first": [-1, 300], "target": [3, 4]}
    ds = opened(tmp_path / "a.trk", data, {}).to_dataset()
    np.testing.assert_equal({name: ds[name].values.tolist() for name in data}, data)
    assert ds.target.dtype == np.int64


def test_a_picture_refuses_data_of_several_columns(tmp_path):
    tracts = opened(tmp_path / "a.trk", {"rgb": [[1, 2, 3], [4, 5, 6]], "w": [1, 2]}, {})
    with pytest.raises(dtxr.ParameterError, match="'rgb' has 3"):
        tracts.plot3d("rgb")
    tracts.plot3d("w")

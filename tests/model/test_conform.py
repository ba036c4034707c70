"""The table of variables decides what reaches a kernel."""

import dask.array as da
import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.model import variables
from dtxr.ops.blocks import apply
from dtxr.ops.results import with_results
from tests.support import field, no_compute, oblique, random_tensors

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # xarray's, on its defaults for concat


@pytest.fixture(scope="module", params=["in memory", "lazy"])
def scan(request):
    table = {"bvals": [0] + [1000] * 8 + [2000] * 8, "bvecs": np.vstack([[0, 0, 0], dtxr.directions(16)])}
    ds = dtxr.phantom("ring", shape=(12, 12, 5), snr=30, affine=oblique(), **table)[["dwi", "bvec"]].compute()
    ds["mask"] = (ds.x > ds.x[2]).broadcast_like(ds.dwi.isel(volume=0, drop=True))
    return ds.chunk(z=2).assign_coords(ds.coords) if request.param == "lazy" else ds


@pytest.mark.parametrize("options", [{"drop": True}, {}, {"other": 0}])
def test_where_selects_a_shell(scan, options):
    ours, expected = scan.where(scan.bval < 1500, **options).dti.fit(), scan.dti.select_shells(1000).dti.fit()
    np.testing.assert_allclose(ours.tensor, expected.tensor, atol=1e-8)
    assert ours["mask"].variable.equals(scan["mask"].variable) and "volume" not in ours.dims


def test_concat_joins_runs(scan):
    runs = [scan.isel(volume=slice(9)), scan.isel(volume=slice(9, None))]
    xr.testing.assert_equal(xr.concat(runs, "volume").dti.fit(), scan.dti.fit())
    narrow = runs[0].assign(mask=scan["mask"] & (scan.y > scan.y[5]))
    xr.testing.assert_equal(xr.concat([narrow, runs[1]], "volume").dti.adc().adc, scan.dti.adc().adc)


def test_runs_on_different_grids_are_refused(scan):
    rounded = scan.assign_coords(z=scan.z + 1e-5)
    with pytest.raises(dtxr.GridError, match="rounded differently"):
        xr.concat([scan, rounded], "volume").dti.fit()
    assert xr.concat([scan, rounded], "volume", join="override").dti.fit().sizes["z"] == 5
    tilted = scan.assign_coords(grid=dtxr.phantom("gap", shape=2).grid.variable)
    with pytest.raises(dtxr.GridError, match="different tilts"):
        xr.concat([scan, tilted], "volume").dti.fit()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("scan.astype(complex).dti.fit()", "real numbers"),
        ("scan.isel(volume=0).dti.fit()", "with its 'volume' dimension"),
        ("scan.isel(axis=[0, 1]).dti.fit()", r"axis = \['x', 'y', 'z'\]"),
        ("scan.coarsen(volume=2, boundary='trim').mean().dti.fit()", "cannot be averaged"),
        ("maps.isel(component=[0, 0, 1, 2, 3, 4]).dti.eigen()", "component ="),
        ("maps.drop_vars('component').isel(component=slice(5)).dti.track()", "5 values"),
        ("maps.where(maps.eigenvalues > 0).dti.smooth(2)", "without a 'eigen' dimension"),
        ("maps.dti.smooth(2, weights='eigenvalues')", "without a 'eigen' dimension"),
        ("maps.dti.region_stats(maps.eigenvalues > 0)", "without a 'eigen' dimension"),
    ],
)
def test_what_no_kernel_can_take_is_refused_before_anything_is_computed(scan, mistake, message):
    names = {"scan": scan, "maps": scan.dti.fit().dti.eigen()}
    with no_compute(), pytest.raises(dtxr.DtxrError, match=message):
        eval(mistake, names)


def test_tensors_that_lack_an_axis_hold_along_all_of_it():
    ds = field(np.diag([1.7e-3, 3e-4, 3e-4]), (4, 4, 9))
    assert ds.assign(tensor=ds.tensor.mean("x")).dti.track([4, 2, 2]).lengths().compute() == [8]


@pytest.mark.parametrize("chunks", [None, {"z": 3, "x": 4}])
def test_one_row_makes_a_new_dimension(chunks, monkeypatch, tmp_path):
    row = variables.Spec("fibres", dims=("spoke", "axis"), made_by="spokes")
    monkeypatch.setitem(variables.VARIABLES, "spokes", row)
    monkeypatch.setitem(variables.VARIABLES, "series", variables.Spec("weights", dims=("term",)))
    ds = field(random_tensors((6, 5, 8))).dti.eigen()
    ds = ds.chunk(chunks) if chunks else ds
    spokes = apply(lambda e: e[:2], {"eigenvectors": ds.eigenvectors}, ["spokes"], sizes={"spoke": 2})
    ds = with_results(ds[["tensor"]], spokes, "spokes").transpose("axis", ..., "spoke")

    def shifted(spokes):
        moved = np.pad(spokes, [(0, 0)] * 4 + [(1, 0)])[..., :-1]
        return moved, moved.reshape(6, *moved.shape[2:])[:5]

    both = apply(shifted, {"spokes": ds.spokes}, ["spokes", "series"], depth=(0, 0, 1), sizes={"term": 5})
    assert both["spokes"].transpose(*ds.spokes.dims).equals(ds.spokes.shift(x=1, fill_value=0).variable)
    ds = with_results(ds, {"series": both["series"]}, "series")
    files = {path.name: nib.load(path) for path in ds.dti.export(tmp_path, convention="mrtrix", prefix="")}
    np.testing.assert_array_equal(files["spokes2.nii.gz"].get_fdata().T, spokes["spokes"][1])
    assert files["series.nii.gz"].shape == (8, 5, 6, 5) and variables.scalar_maps(ds) == []
    assert not {"spoke", "term"} & set(ds.dti.smooth(1.0).dims)


def test_neighbourhoods_go_through_map_overlap(maps, monkeypatch):
    depths, original = [], da.map_overlap
    monkeypatch.setattr(da, "map_overlap", lambda *a, **k: depths.append(k["depth"]) or original(*a, **k))
    maps.chunk(z=13).dti.smooth(6.0, size=5)
    maps.chunk(x=15).dti.macrostructure("lattice_index")
    assert depths[0] == (0, 2, 0, 0) and (0, 0, 0, 1) in depths


def test_tensors_of_whole_numbers_are_missing_outside_the_mask_not_zero():
    ds = field(np.eye(3), (3, 3, 3)).astype(int)
    out = ds.assign(mask=ds.x > 0).dti.smooth(1.0).dti.shape_measures("md")
    np.testing.assert_allclose(out.md[1, 1], [np.nan, 1, 1], rtol=1e-6)


def test_voxelwise_steps_work_on_stacked_voxels(scan):
    few = scan.isel(z=[1], y=[3, 4])
    stacked = few.stack(voxel=["z", "y", "x"]).dti.fit().dti.shape_measures("fa")
    xr.testing.assert_equal(stacked.fa.unstack(), few.dti.fit().dti.shape_measures("fa").fa)
    with pytest.raises(dtxr.GridError, match="no regular x axis"):
        stacked.dti.smooth(2.0)


def test_a_mask_that_shift_has_filled_with_nan_is_a_mask(scan, tmp_path):
    shifted = scan.shift(y=1).dti.fit()
    xr.testing.assert_equal(shifted.tensor, scan.dti.fit().tensor.shift(y=1))
    assert shifted["mask"].dtype == bool and scan.dti.fit().astype("f2").shift(y=1).dti.export(tmp_path)

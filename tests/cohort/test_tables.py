"""From a cohort's store to long tables and stacks that know their participants."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import dtxr
from tests.cohort.tools import cohort_of, run
from tests.support import command, field, stick, tractogram

TILTS = {"a": 43, "b": 47, "c": 42}
RECIPE = """
- fit
- shape_measures: [fa, md]
- branch:
    regions: [region_stats: {labels: "{atlas}", names: names.tsv}]
    edges: [track: {seeds: [[4, 4, 4]]}, connectome: {labels: "{atlas}", names: names.tsv, radius: 20}]
"""


def slanting(degrees):
    """A bundle from above the back to the front, along which the map is y."""
    ds = field(stick([1, 0, 0]), (8, 8, 8), np.diag([4.0, 4, 4, 1]))
    line = [8, 2, 26] + np.linspace(0, 28, 8)[:, None] * [
        0,
        np.cos(np.radians(degrees)),
        -np.sin(np.radians(degrees)),
    ]
    return tractogram([line, line[::-1] + 0.1], ds), ds.tensor[0].drop_vars("component").rename(
        "front"
    ) * 0 + ds.y


def bundles(ds):
    tracts, front = slanting(TILTS[ds.attrs["scan"]])
    front = front.rename("front")
    own = "inferior" if ds.attrs["scan"] == "c" else "superior"
    return {
        "meant": tracts.profile(front, n_points=5, start=own),
        "free": tracts.profile(front, n_points=5),
        "fixed": tracts.profile(front, n_points=5, start="superior"),
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Three scans of a known diffusivity. The last has no region 7."""
    folder = tmp_path_factory.mktemp("study")
    bvals, bvecs = np.r_[0, [1000] * 12], np.vstack([np.zeros(3), dtxr.directions(12)])
    for n, name in enumerate(TILTS, 1):
        signal = np.exp(-bvals * np.einsum("vi,ij,vj->v", bvecs, n * stick([1, 0, 0], 4e-4, 1e-4), bvecs))
        affine, labels = np.diag([2.0, 2, 2, 1]), np.zeros((6, 5, 5), "i2")
        dtxr.save_dwi(
            dtxr.from_arrays(np.tile(signal, (6, 5, 5, 1)), affine, bvals, bvecs), folder / f"{name}.nii"
        )
        labels[0], labels[4:] = 3, 7 * (name != "c")
        nib.save(nib.Nifti1Image(labels, affine), folder / f"{name}_atlas.nii")
    rows = [
        f"{name},{name}.nii,{name}_atlas.nii,{rest}"
        for name, rest in zip(TILTS, ["NA,31,x", "=EU,n/a,y", "NA,50,z"], strict=True)
    ]
    (folder / "m.csv").write_text("\n".join(["name,dwi,atlas,site,age,volume", *rows]))
    (folder / "names.tsv").write_text("index\tname\n0\tUnknown\n3\tleft\n7\tright\n9\tabsent")
    (folder / "r.yaml").write_text(RECIPE)
    return folder


@pytest.fixture(scope="module")
def store(folder, client):
    dtxr.open_cohort(folder / "m.csv").run(
        folder / "r.yaml", folder / "s.zarr", client=client, progress=False
    )
    return folder / "s.zarr"


def test_regions_become_one_long_table(store):
    table = dtxr.cohort_table(store, group="regions")
    assert table[["scan", "site", "info_volume", "label", "name", "count"]].values.tolist() == [
        ["a", "NA", "x", 3, "left", 25],
        ["a", "NA", "x", 7, "right", 50],
        ["b", "=EU", "y", 3, "left", 25],
        ["b", "=EU", "y", 7, "right", 50],
        ["c", "NA", "z", 3, "left", 25],
    ]
    np.testing.assert_allclose(table.md_mean, np.array([1, 1, 2, 2, 3]) * 2e-4, rtol=1e-3)
    np.testing.assert_equal(table.age.values, [31, 31, np.nan, np.nan, 50])
    assert set(table.md_units) == {"mm2/s"} and set(table.volume_units) == {"mm3"} and "fa_units" not in table
    with pytest.raises(dtxr.StoreError, match="Did you mean 'regions'"):
        dtxr.cohort_table(store, group="region")
    with pytest.raises(dtxr.DatasetError, match="Summarise it first"):
        dtxr.cohort_table(store, group="maps")


def test_each_edge_has_one_row(store):
    table = dtxr.cohort_table(store, group="edges").query("scan == 'a'")
    assert table[["source_name", "target_name", "count"]].values.tolist() == [
        *(["left", "left", 0], ["left", "right", 1], ["right", "right", 0])
    ]


def test_a_matrix_that_is_no_longer_symmetric_keeps_both_halves(store, tmp_path):
    counts = dtxr.open_zarr(store, group="a/edges")["count"]
    dtxr.save_table(counts * counts.source, tmp_path / "t.csv")
    assert pd.read_csv(tmp_path / "t.csv").iloc[:, -1].tolist() == [0, 3, 7, 0]


def test_one_flag_saves_them_all(store, folder, client, tmp_path, capsys):
    run = ("run", folder / "r.yaml", folder / "m.csv", store, "--scheduler", client.scheduler.address)
    assert command(capsys, *run, "--tables", tmp_path)[0] == 0
    assert sorted(file.name for file in tmp_path.iterdir()) == ["edges.csv", "regions.csv"]
    assert pd.read_csv(tmp_path / "regions.csv", keep_default_na=False).site.tolist()[1:3] == ["NA", "'=EU"]


def test_the_flag_serves_one_scan_too(folder, tmp_path, capsys):
    (tmp_path / "r.yaml").write_text('[fit, region_stats: "{folder}/{stem}_atlas.nii"]')
    assert (
        command(
            capsys, "run", tmp_path / "r.yaml", folder / "a.nii", tmp_path / "s.zarr", "--tables", tmp_path
        )[0]
        == 0
    )
    assert pd.read_csv(tmp_path / "maps.csv").label.tolist() == [3, 7]


def test_a_stack_knows_its_participants_through_any_selection(store, tmp_path):
    stack = dtxr.stack_scans(store, group="regions")
    assert stack.name.values.tolist() == ["left", "right"] and "site" not in stack.to_dataframe()
    stack.isel(subject=[2, 0]).dti.to_zarr(tmp_path / "s.zarr")
    dtxr.save_table(dtxr.open_zarr(tmp_path / "s.zarr").md.sel(statistic="mean"), tmp_path / "t.csv")
    table = pd.read_csv(tmp_path / "t.csv")
    assert table[["subject", "age", "name"]].values.tolist()[1:3] == [["c", 50, "right"], ["a", 31, "left"]]
    np.testing.assert_allclose(table.md_mean, [6e-4, np.nan, 2e-4, 2e-4], rtol=1e-3)
    by_site = dtxr.stack_scans(store, "md", columns="site").md.groupby("site").mean(...)
    np.testing.assert_allclose(by_site.sel(site=["NA", "=EU"]), [4e-4, 4e-4], rtol=1e-3)


def test_profiles_are_never_joined_head_to_tail(folder, client, tmp_path):
    dtxr.open_cohort(folder / "m.csv").run(bundles, tmp_path / "s.zarr", client=client, progress=False)
    fixed = dtxr.stack_scans(tmp_path / "s.zarr", "front", group="fixed").front
    assert (fixed.diff("position") > 0).all()
    ax = fixed.dti.plot.profile(by="site", ax=Figure().subplots())
    assert [line.get_label()[:10] for line in ax.lines] == ["site = =EU", "site = NA:"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), fixed.sel(subject=["a", "c"]).mean("subject"))
    with pytest.warns(dtxr.DtxrWarning, match=r"that of 'b', run the other way.*turned round"):
        xr.testing.assert_allclose(dtxr.stack_scans(tmp_path / "s.zarr", "front", group="free").front, fixed)
    with pytest.warns(dtxr.DtxrWarning, match="turned round"):
        table = dtxr.cohort_table(tmp_path / "s.zarr", group="free")
    np.testing.assert_allclose(table.centroid_y, fixed.values.ravel(), atol=1e-4)
    with pytest.warns(dtxr.DtxrWarning, match="left as start= made them"):
        meant = dtxr.stack_scans(tmp_path / "s.zarr", group="meant").front
    assert (meant.sel(subject="c").diff("position") < 0).all()
    by_hand = xr.concat([bundles(xr.Dataset(attrs={"scan": name}))["free"] for name in TILTS], "subject")
    with pytest.warns(dtxr.DtxrWarning, match=r"profiles of \[1\] run the other way"):
        dtxr.save_table(by_hand, tmp_path / "t.csv")


@pytest.mark.parametrize("degrees", [43, 47])
def test_the_start_is_a_side_a_point_or_a_region(degrees):
    tracts, front = slanting(degrees)
    for start in ("anterior", "Inferior", [0, 30, 0], dtxr.Sphere([8, 22, 7], 3), front > 20):
        assert tracts.profile(start=start).centroid[0, 1] > 20
    assert tracts.profile(start="posterior").centroid[0, 1] < 3
    with pytest.raises(dtxr.ParameterError, match=r"does not tell the bundle's ends apart.*Pass start='"):
        tracts.profile(start="left").compute()
    with pytest.raises(dtxr.ParameterError, match="Did you mean 'left'"):
        tracts.profile(start="lefft")


def test_motion_and_noise_are_columns_and_reach_the_next_stage(tmp_path):
    def moved(ds):
        lost = xr.DataArray(np.eye(7, 2, dtype=bool), dims=("volume", "z"))
        noise = ds.dwi.isel(volume=0, drop=True)
        return ds.assign(displacement=("volume", [0, 1, 1, 1, 1, 1, 9.0]), replaced_slices=lost, noise=noise)

    run(cohort_of(tmp_path, a=3), moved, tmp_path / "1.zarr")
    run(dtxr.open_cohort(tmp_path / "1.zarr"), ["adc", {"keep": "adc"}], tmp_path / "2.zarr")
    for store in ("1.zarr", "2.zarr"):
        row = dtxr.cohort_table(tmp_path / store).loc["a"]
        assert (row.displacement_mean, row.displacement_max, row.replaced_slices) == (2, 9, 2)
        assert row.noise_median == 3

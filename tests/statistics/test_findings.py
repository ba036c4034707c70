"""Planted and published effects, in the table and in the pictures."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import dtxr
from tests.statistics.studies import noise, people, stack
from tests.support import ROOT, data, oblique

TABLE = people((12, 12))
LOWER, HIGHER = (f"fa is {word} for group = b than for group = a" for word in ("lower", "higher"))
RIGHT, LEFT = np.array([14.0, 5, -6]), np.array([-13.0, -4, 5])


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


def glm(ds, **options):
    return ds.dti.glm("fa ~ group + age", test="group", permutations=200, **options)


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """Through files whose voxels run from right to left, on a tilt. Group b is lower on the right."""
    folder, shape, affine = tmp_path_factory.mktemp("planted"), (26, 16, 12), oblique(flip=True)
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    world = nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    right, left = (np.linalg.norm(world - at, axis=-1) for at in (RIGHT, LEFT))
    effect = np.where(left < 5, 0.2 - 0.01 * left, 0) - np.where(right < 7, 0.3 - 0.02 * right, 0)
    values = 0.5 + 0.02 * noise(np.random.default_rng(0), 24, shape, 0.3)
    values[12:] += effect
    for n, volume in enumerate(values):
        nib.save(nib.Nifti1Image(volume.astype("f4"), affine), folder / f"{n}.nii")
    images = xr.concat([dtxr.open_image(folder / f"{n}.nii").rename("fa") for n in range(24)], "subject")
    result = glm(images.assign_coords(subject=list(TABLE.index)), data=TABLE).compute()
    return result, (right < 7).sum(), (left < 5).sum()


def halves(folder):
    """On a grid of its own."""
    labels = np.where(np.arange(40)[:, None, None] < 20, 7, 9) * np.ones((40, 40, 40), np.int16)
    affine = np.diag([-2.0, 2, 2, 1])
    affine[:3, 3] = 39, -39, -39
    nib.save(nib.Nifti1Image(labels.astype("i2"), affine), folder / "atlas.nii.gz")
    (folder / "names.tsv").write_text("index\tname\n7\tRight half\n9\tLeft half\n")
    return folder / "atlas.nii.gz", folder / "names.tsv"


def test_a_planted_effect_is_found_where_it_was_put_and_on_its_side(planted, tmp_path):
    (result, *sizes), (atlas, names) = planted, halves(tmp_path)
    table = result.dti.clusters(atlas, names=names)
    assert table.finding.tolist() == [LOWER, HIGHER] and table.region.tolist() == ["Right half", "Left half"]
    assert table.overlap.tolist() == ["Right half 100%", "Left half 100%"]
    away = np.linalg.norm(table[["peak_x", "peak_y", "peak_z"]].to_numpy() - [RIGHT, LEFT], axis=1)
    assert (away < 5).all()
    np.testing.assert_allclose(table.voxels, sizes, rtol=0.1)
    np.testing.assert_allclose(table.volume, table.voxels * 15, rtol=1e-5)
    np.testing.assert_allclose(table.effect, [0.02 * away[0] - 0.3, 0.2 - 0.01 * away[1]], atol=0.03)
    assert table.t.tolist() == [result.t.min(), result.t.max()] and table.p_corrected.tolist() == [0.005] * 2


def test_the_table_follows_any_selection_and_is_empty_without_findings(planted):
    result = planted[0]
    turned = result.isel(x=slice(None, None, -1)).transpose("x", "z", "y")
    pd.testing.assert_frame_equal(turned.dti.clusters(), table := result.dti.clusters())
    peak = result.t.argmin(...)
    one = result.isel(z=peak["z"].item()).dti.clusters(dtxr.Sphere(RIGHT, 9)).iloc[0]
    assert (
        one.filter(like="peak").tolist() == table.iloc[0].filter(like="peak").tolist() and one.region == "1"
    )
    empty = result.dti.clusters(alpha=0.001)
    assert empty.empty and list(empty) == list(table)


@pytest.mark.parametrize("over", [False, True])
def test_the_picture_has_the_finding_on_its_side_in_the_colour_of_its_key(planted, over, tmp_path):
    figure = planted[0].dti.plot.significance(over=halves(tmp_path)[0] if over else None)
    axial = figure.axes[0].images[1]
    negative = np.nonzero(axial.get_array().filled(0) < 0)[1]
    assert len(negative) > 10 and negative.min() >= 13
    red, _, blue, _ = axial.to_rgba(axial.get_array().min())
    key = {patch.get_label(): patch.get_facecolor() for patch in figure.legends[0].legend_handles}
    assert blue > red and key[LOWER][2] > key[LOWER][0] and key[HIGHER][0] > key[HIGHER][2]
    assert (figure.axes[0].images[0].get_array().max() == pytest.approx(9)) == over
    assert "Nothing has" in planted[0].dti.plot(alpha=0.001).legends[0].get_title().get_text()


def test_a_region_table_is_tested_by_its_means_and_named():
    values = 0.5 + 0.02 * noise(np.random.default_rng(1), 24, (2, 4, 6), 0)
    values[12:, ..., 4:] -= 0.1
    ds = stack(values, TABLE)
    labels = xr.ones_like(ds.fa.isel(subject=0, drop=True), int) + (ds.x // 2).astype(int)
    regions = ds.dti.region_stats(labels, "fa", names={1: "genu", 2: "body", 3: "$plenium", 4: "absent"})
    result = glm(regions, data=TABLE)
    (row,) = result.dti.clusters().to_dict("records")
    assert (row["label"], row["name"], row["finding"]) == (3, "$plenium", f"the mean {LOWER}")
    assert row["effect"] == pytest.approx(-0.1, abs=0.01) and result.n.values.tolist() == [24, 24, 24, 0]
    ax = result.dti.plot.significance()
    assert [bar.get_width() for bar in ax.patches] == result.t.values[:3].tolist()
    assert (
        len({bar.get_facecolor() for bar in ax.patches}) == 2
        and "plenium" in ax.get_yticklabels()[2].get_text()
    )


def test_a_network_is_one_row_and_shows_in_the_matrix():
    values = noise(np.random.default_rng(0), 24, (8, 8), 0)
    values[12:, [0, 0, 2], [2, 3, 5]] -= 9
    values[12:, 6, 7] -= 7
    ds = stack(values + values.swapaxes(1, 2), TABLE, ("source", "target"))
    names = {f"{dim}_name": (dim, list("ABCDEFGH")) for dim in ("source", "target")}
    result = glm(ds.assign_coords(source=range(8), target=range(8), **names), correction="max")
    table = result.dti.clusters()
    assert table.edges.tolist() == [3, 1] and [set(n.split("; ")) for n in table.nodes] == [
        set("ACDF"),
        set("GH"),
    ]
    shown = result.dti.plot.significance().images[1].get_array()
    assert np.argwhere(np.triu(~shown.mask)).tolist() == [[0, 2], [0, 3], [2, 5], [6, 7]]


def test_profiles_that_run_the_other_way_are_refused():
    ds = stack(noise(np.random.default_rng(0), 24, (10,)), TABLE, ("position",))
    path = np.tile(np.outer(np.arange(10.0), [0, 0, 5]), (24, 1, 1))
    path[3] = path[3, ::-1]
    with pytest.raises(dtxr.DatasetError, match="profiles of s0003 run the other way"):
        glm(ds.assign(centroid=(("subject", "position", "axis"), path)))


def test_the_manuals_lines_find_lower_fa_in_the_right_corticospinal_tract_in_als(monkeypatch):
    """Sarica et al. (2017)."""
    monkeypatch.chdir(data("profiles-als"))
    (code,) = re.findall(
        r"```python\n([^`]*nodes.csv[^`]*)```", (ROOT / "docs/statistics.md").read_text("utf-8")
    )
    exec(code, names := {"dtxr": dtxr})
    (row,) = names["result"].dti.clusters().to_dict("records")
    assert row["bundle"] == "Right Corticospinal" and row["finding"].startswith("fa is lower for class = ALS")
    assert abs(row["start"] - 31) <= 1 and abs(row["end"] - 42) <= 1
    assert (row["peak"], round(row["t"], 2)) == (35, -5.42)
    marked = {ax.get_title(): len(ax.patches) for ax in pyplot.gcf().axes if ax.patches}
    assert marked == {"Right Corticospinal": row["positions"]}

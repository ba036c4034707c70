"""The mean of heads whose differences are known."""

import itertools
import os

import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.cohort import fanout
from dtxr.cohort.templates import averaging
from dtxr.model.grid import Grid
from tests.cohort import tools
from tests.cohort.people import placed, put_person, scrambled, truth
from tests.support import angle, data, principal, world_points

QUIET = {"progress": False}


def radii(ds):
    """Of the brain along x, y and z, and then of its bundles."""
    points, fa = world_points(ds), np.nan_to_num(ds.fa.values)
    weights = ds["mask"].values, np.clip(fa - 0.3, 0, None)
    return np.sqrt([np.diag(np.cov(points.reshape(-1, 3).T, aweights=w.ravel())) for w in weights])


def test_each_voxel_is_the_mean_of_the_scans_that_have_it():
    grid = Grid.from_source((20, 1, 1), np.eye(4))
    mean = averaging.Mean(grid)
    for value, seen, inside in [(1, "1111", "1111"), (3, "1110", "1100"), (8, "1010", "1000")] + [
        (4, "1000", "1000")
    ] * 2:
        seen, inside = (np.array([[list(text)]]).repeat(5, axis=2) == "1" for text in (seen, inside))
        mean.add(averaging.Share(seen, inside, np.full((6, inside.sum()), value, np.float32)))
    # All have the first part, and all that cover the second. Most deny the third, and too few cover the last.
    np.testing.assert_equal(mean.tensors().tensor.values[0, 0, 0, 2::5], [4, 2, np.nan, np.nan])


@pytest.mark.slow
def test_the_template_has_the_mean_size_and_pose_whatever_the_order(client, tmp_path):
    """The median size is 0.95 and the mean 1.05. One has ten times the diffusivity, and one lacks its top."""
    paths = [
        put_person(tmp_path, "a", placed((0, 0, 16), (40, 0, -9), 0.9), diffusivity=10),
        put_person(tmp_path, "b", placed((0, 0, -8), (-30, 70, 0), 0.95), slices=slice(20)),
        put_person(tmp_path, "c", placed((0, 0, -8), (0, 0, 50), 1.3)),
    ]
    template = dtxr.open_cohort(paths).template(rounds=1, client=client, **QUIET)
    sizes = radii(template) / radii(truth())
    np.testing.assert_allclose(sizes, 1.05, atol=0.04)  # half a voxel at the brain's surface
    np.testing.assert_allclose(sizes.mean(axis=1), 1.05, atol=0.015)
    voxel = truth().dti.affine[0, 0]
    np.testing.assert_allclose(template.dti.affine[:3, :3], 0.95 * voxel * np.eye(3), atol=0.01)
    assert float(template.md.median()) == pytest.approx(float(truth().md.median()), rel=0.04)

    centre = world_points(truth())[truth()["mask"].values].mean(axis=0)
    at = {dim: 1.05 * (truth()[dim] - c) for dim, c in zip("xyz", centre, strict=True)}
    found, bundles = template.sel(at, method="nearest"), truth().fa.values > 0.6
    assert (
        np.nanmedian(angle(principal(found.assign_coords(truth().coords)), principal(truth()))[bundles]) < 5
    )

    renamed = [dtxr.Scan(name, path) for name, path in zip("xyz", paths[::-1], strict=True)]
    xr.testing.assert_equal(dtxr.Cohort(renamed).template(rounds=1, client=client, **QUIET), template)


@pytest.mark.slow
def test_scans_that_fail_or_register_poorly_are_named_and_left_out(client, tmp_path):
    paths = [
        put_person(tmp_path, name, placed((5 * n, 0, 0))) for n, name in enumerate(["a", "b", "c", "cut"])
    ]
    paths[3].write_bytes(paths[3].read_bytes()[:-900])
    paths.append(put_person(tmp_path, "odd", placed(size=1.4), signal=scrambled))
    with pytest.warns(dtxr.DtxrWarning) as caught:
        template = dtxr.open_cohort(paths).template(rounds=0, spacing=5, client=client, **QUIET)
    assert [str(w.message).partition(" is left out")[0] for w in caught] == ["cut", "odd"]
    assert template.attrs["scans"] == ["a", "b", "c"] and template.dti.affine[0, 0] == 5
    np.testing.assert_allclose(radii(template)[0] / radii(truth())[0], 1, rtol=0.03)


@pytest.mark.slow
def test_a_store_without_tensors_says_so(client, tmp_path):
    cohort = dtxr.open_cohort([put_person(tmp_path, "a", placed())])
    tools.run(cohort, ["fit", "shape_measures", {"keep": "fa"}], tmp_path / "fa.zarr")
    with pytest.raises(dtxr.CohortError, match=r"made of tensors, but the scan has fa\. Keep tensor"):
        dtxr.open_cohort(tmp_path / "fa.zarr").template(client=client, **QUIET)


@pytest.mark.slow
def test_few_scans_are_in_flight_and_one_that_kills_its_worker_fails_alone(client):
    def work(scan, shared):
        return os._exit(1) if scan.name == "3" else shared + int(scan.name)

    found = {}
    for scan, result in fanout.each(client, 1, work, [dtxr.Scan(str(n), "") for n in range(12)], 100):
        found[int(scan.name)] = result
        assert sum(key.startswith("scan-") for key in client.futures) <= 4
    assert "worker died" in found.pop(3).why and found == {n: 100 + n for n in range(12) if n != 3}
    client.wait_for_workers(2)


FIVE = [
    "philips-2mm/dwi",
    "philips-3mm/dwi",
    "reverse-pe-philips/dwi",
    "siemens-scanner-maps/dwi",
    "canon-wrong-table/good_ax_PA",
]


@pytest.mark.slow
def test_five_people_give_one_template_in_any_order_and_agree_on_it(client, tmp_path):
    scans = [dtxr.Scan(name.partition("/")[0], data(f"{name}.nii.gz")) for name in FIVE]

    def fitted(ds, scan):
        """One head moves by up to 5.6 mm, which gives its brain a rim of false FA."""
        ds = ds.dti.correct(eddy=False) if scan.name == "philips-2mm" else ds
        return ds.dti.auto_mask().dti.fit().dti.shape_measures("fa")

    dtxr.Cohort(scans).run(fitted, tmp_path / "native.zarr", client=client)
    study, options = dtxr.open_cohort(tmp_path / "native.zarr"), {"spacing": 3, "rounds": 1, "client": client}
    template = study.template(**options)
    xr.testing.assert_equal(study[::-1].template(**options), template)
    assert len(template.attrs["scans"]) == 5
    study.normalize(template, tmp_path / "common.zarr", client=client)
    fa = dtxr.stack_scans(tmp_path / "common.zarr", "fa").fa.values
    for first, second in itertools.combinations(fa, 2):
        both = np.isfinite(first + second)
        assert (
            both.sum() > 0.7 * template["mask"].sum() and np.corrcoef(first[both], second[both])[0, 1] > 0.6
        )

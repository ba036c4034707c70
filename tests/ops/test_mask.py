import functools

import numpy as np
import pytest
from scipy import ndimage

import dtxr
from dtxr.model.grid import Grid
from tests.support import data, fslgrad, peer, scan, world_points

HEADS = [
    "canon-wrong-table/good_ax_PA",
    "multishell-slices/b1k_b2k",
    "multishell-slices/multishell_b6k_max",
    "philips-2mm/dwi",
    "philips-3mm/dwi",
    "philips-tiny-b/dwi",
    "reverse-pe-philips/dwi",
    "reverse-pe-siemens/dir-PA_dwi",
    "siemens-sagittal/ap",
    "siemens-sagittal/ap_mosaic",
    "siemens-scanner-maps/dwi",
    "siemens-tilts/2axis",
    "siemens-tilts/ortho",
    "siemens-tilts/pitch",
]
IN_PLANE = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def found(ds):
    return ds.dti.auto_mask().mask.values


def shading(brain):
    """A fifth in the middle of the brain, 1 at its surface, and brighter still in the scalp."""
    squares = sum(
        ((i - i[brain].mean()) / (np.ptp(i[brain]) / 2 + 0.5)) ** 2 for i in np.indices(brain.shape)
    )
    return (0.2 + 0.8 * squares.clip(0, 1.5)).astype(np.float32)


@functools.cache
def whole_head(scalp_s0=700, scalp_d=1.2e-3, snr=30):
    """The head phantom in a skull and a scalp, with bright eyes, shaded; and where each part truly is."""
    bare = dtxr.phantom("head", shape=(40, 46, 34), bvecs=12)
    size, b = bare.grid.spacing[0], bare.bval.values
    signal, brain = np.pad(bare.dwi.values, [(0, 0)] + [(5, 5)] * 3), np.pad(bare.labels.values > 0, 5)
    outside = ndimage.distance_transform_edt(~brain, size)
    z, y, x = (size * (i - i[brain].mean()) for i in np.indices(brain.shape))
    eyes = (np.sqrt((z + 38) ** 2 + (y - 76) ** 2 + (abs(x) - 30) ** 2) < 12) & (outside > 4.5)
    scalp = (outside > 4.5) & (outside < 12) & ~eyes
    signal[:, scalp], signal[:, eyes] = (
        scalp_s0 * np.exp(-b * scalp_d)[:, None],
        3500 * np.exp(-b * 3e-3)[:, None],
    )
    real, imaginary = np.random.default_rng(0).normal(0, 1000 / snr, (2, *signal.shape))
    signal = np.hypot(signal * shading(brain) + real, imaginary)
    ds = dtxr.from_arrays(signal.T, np.diag([size] * 3 + [1]), b, bare.bvec.values).compute()
    return ds, brain, scalp, eyes


@pytest.mark.parametrize(
    "options",
    [{}, {"scalp_s0": 1200, "scalp_d": 1e-4}, {"scalp_s0": 1000, "scalp_d": 8e-4}, {"snr": 12}],
    ids=["muscle", "fat", "like brain", "noisy"],
)
@pytest.mark.parametrize("slices", [slice(None), slice(20, 23), slice(12, 15)], ids=["all", "middle", "eyes"])
def test_a_shaded_head_keeps_its_brain_and_nothing_else(options, slices):
    ds, brain, scalp, eyes = whole_head(**options)
    mask = found(ds.isel(z=slices))
    brain, scalp, eyes = brain[slices], scalp[slices], eyes[slices]
    assert mask[brain].mean() > 0.995 and not mask[scalp | eyes].any()
    assert (mask & ~brain).sum() < 0.01 * brain.sum()


def test_fat_that_touches_the_brain_is_told_apart_by_the_weighted_volumes():
    ds, brain, scalp, _ = whole_head(1200, 1e-4)
    skull = ndimage.binary_fill_holes(scalp | ndimage.binary_dilation(brain, iterations=2)) & ~brain
    fatty = ds.assign(dwi=ds.dwi.where(~skull[None], 900))
    assert dice(found(fatty), brain) > 0.99


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("name", HEADS)
def test_a_real_brain_has_no_holes_and_survives_shading(name):
    ds = scan(name)
    mask = ds.mask.values
    assert (ndimage.binary_fill_holes(mask, IN_PLANE) & ~mask).sum() < 0.005 * mask.sum()
    shaded = found(ds.assign(dwi=ds.dwi * shading(mask)))
    assert shaded[mask].mean() > 0.98 and (shaded & ~mask).sum() < 0.05 * mask.sum()


@pytest.mark.parametrize("name", ["siemens-tilts/ortho", "siemens-tilts/pitch", "siemens-scanner-maps/dwi"])
def test_the_dark_middle_of_a_real_head_is_inside(name):
    """Thalami, capsules and midbrain lie within 25 mm of the brain's centre, on any side but below."""
    ds = scan(name)
    offsets = world_points(ds) - world_points(ds)[ds.mask.values].mean(axis=0)
    assert ds.mask.values[(np.linalg.norm(offsets, axis=-1) < 25) & (offsets[..., 2] > -15)].all()
    assert 1200 < float(ds.mask.sum()) * Grid.of(ds).voxel_volume / 1000 < 1550


@pytest.mark.parametrize("name", ["b1k_b2k", "multishell_b6k_max"])
def test_agrees_with_the_authors_masks_under_heavy_shading(name):
    ds = scan(f"multishell-slices/{name}")
    theirs = dtxr.open_image(data(f"multishell-slices/{name}_mask.nii.gz"), like=ds).values > 0
    assert dice(ds.mask.values, theirs) > 0.95


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("name", ["philips-3mm/dwi", "philips-2mm/dwi", "siemens-sagittal/ap"])
def test_agrees_with_dwi2mask_where_that_has_no_holes(name, tmp_path):
    path = data(name + ".nii.gz")
    peer("dwi2mask", path, tmp_path / "mask.mif", *fslgrad(path))
    theirs = dtxr.open_image(tmp_path / "mask.mif", like=scan(name)).values > 0
    assert dice(scan(name).mask.values, theirs) >= 0.93


@pytest.mark.parametrize("name", ["philips-3mm/dwi", "siemens-tilts/ortho", "siemens-sagittal/ap"])
def test_slabs_crops_and_stripped_scans_are_kept(name):
    ds = scan(name)
    assert (found(ds.assign(dwi=ds.dwi * ds.mask)) == ds.mask.values).mean() > 0.9999
    middle = dict(zip("zyx", np.argwhere(ds.mask.values).mean(axis=0).astype(int), strict=True))
    assert found(ds.isel({dim: slice(i - 4, i + 8) for dim, i in middle.items()})).all()
    for dim, i in middle.items():
        slab = ds.isel({dim: slice(i + 3, i + 6)})
        assert dice(found(slab), slab.mask.values) > 0.97


def test_a_crop_whose_fluid_is_three_times_as_bright_is_kept_whole():
    ds = dtxr.phantom("gap", shape=(24, 24, 16), snr=40).compute()
    for corner in (0, 8):
        dwi = ds.dwi.copy()
        dwi[:, 4:12, corner : corner + 12, corner : corner + 12] = 3000 * np.exp(-3e-3 * ds.bval)
        assert found(ds.assign(dwi=dwi)).all()


@pytest.mark.parametrize(("s0", "diffusivity", "kept"), [(1000, 8e-4, True), (3000, 3e-3, False)])
def test_a_piece_apart_in_a_slab_is_kept_if_it_is_tissue_and_not_if_it_is_an_eye(s0, diffusivity, kept):
    ds = dtxr.phantom("gap", shape=(64, 64, 3), bvecs=6)[["dwi", "bvec"]].compute()
    brain, piece = np.hypot(ds.x, ds.y + 20) < 36, np.hypot(ds.x, ds.y - 40) < 14
    signal = brain * 1000 * np.exp(-8e-4 * ds.bval) + piece * s0 * np.exp(-diffusivity * ds.bval) + 10
    mask = ds.assign(dwi=signal.broadcast_like(ds.dwi)).dti.auto_mask()["mask"]
    assert mask.where(brain).mean() > 0.99 and abs(mask.where(piece).mean() - kept) < 0.03


@pytest.mark.parametrize("name", ["siemens-tilts/ortho", "siemens-scanner-maps/dwi", "philips-3mm/dwi"])
def test_a_large_bright_lesion_does_not_become_the_brain(name):
    ds = scan(name)
    brain, points = ds.mask.values, world_points(ds)
    lesion = brain & (np.linalg.norm(points - points[brain].mean(axis=0) - [38, 0, 0], axis=-1) < 33)
    signal = 2.5 * np.median(ds.dwi.values[0, brain]) * np.exp(-4e-4 * ds.bval)
    mask = found(ds.assign(dwi=ds.dwi.where(~lesion[None], signal)))
    assert dice(mask, brain) > 0.98 and mask[lesion].mean() > 0.98


def test_a_slab_that_is_mostly_neck_warns():
    with pytest.warns(dtxr.DtxrWarning, match="face or neck"):
        found(scan("reverse-pe-philips/dwi").isel(z=slice(8, 16)))


def test_the_cord_is_inside_and_the_muscle_is_not():
    folder = data("spinal-cord")
    ds = dtxr.open_dwi(folder / "dmri.nii.gz", bval=folder / "bvals.txt", bvec=folder / "bvecs.txt")
    weighted = ndimage.gaussian_filter(ds.dwi[1:].mean("volume").values, (0, 1, 1))
    cord, mask = weighted > 0.75 * weighted.max(axis=(1, 2), keepdims=True), found(ds)
    assert cord.sum(axis=(1, 2)).min() > 40 and mask[cord].all() and mask.mean() < 0.25


@pytest.mark.parametrize("name", ["siemens-tilts/ortho", "philips-3mm/dwi", "canon-wrong-table/good_ax_PA"])
def test_tracking_without_a_mask_finds_the_same_one(name):
    bare = scan(name).drop_vars("mask").dti.fit()
    late = bare.dti.auto_mask()
    assert dice(late.mask.values, scan(name).mask.values) > 0.99
    ours, expected = (ds.dti.track(n_seeds=300).to_dataset().points for ds in (bare, late))
    np.testing.assert_array_equal(ours, expected)


def test_connectivity_without_a_mask_stays_in_the_brain_whatever_became_of_the_tensors():
    ds, brain, *_ = whole_head()
    maps, middle = ds.dti.fit(), world_points(ds)[brain].mean(axis=0)
    for tensors in (maps, maps.dti.map_eigenvalues("principal")):
        heat = tensors.dti.connectivity(middle, method="heat", time=10).concentration
        assert dice(heat.notnull().values, brain) > 0.99


def test_a_doubtful_mask_says_how_to_pass_ones_own(tmp_path):
    ds, brain, *_ = whole_head()
    noise = ds.dwi.copy(data=np.random.default_rng(0).rayleigh(30, ds.dwi.shape))
    hollow = ds.dwi.where(~ndimage.binary_erosion(brain, iterations=5)[None], noise)
    for dwi, reason in ((noise, "hardly lowers"), (hollow, "as dark as bone or noise")):
        with pytest.warns(dtxr.DtxrWarning, match=rf"{reason}.*assign\(mask=dtxr.open_image"):
            found(ds.assign(dwi=dwi))
    (path,) = ds.dwi[0].copy(data=brain.astype(np.uint8)).drop_vars("bval").dti.export(tmp_path)
    own = ds.assign(dwi=hollow).assign(mask=dtxr.open_image(path, like=ds))
    assert own.dti.fit().s0.notnull().values.tolist() == brain.tolist()


@pytest.mark.parametrize("voxel", [0.1, 4.0])
def test_finds_a_brain_of_any_size(voxel):
    ds = dtxr.phantom("head", shape=40, snr=15, bvecs=6, affine=np.diag([voxel] * 3 + [1]))
    assert dice(ds.dti.auto_mask().mask.values, ds.labels.values > 0) > 0.97


def test_an_image_without_background_is_kept_whole():
    assert dtxr.phantom("ring", shape=12, snr=10).dti.auto_mask().mask.all()


def test_an_empty_image_is_an_error(head):
    with pytest.raises(dtxr.DatasetError, match="no positive voxel"):
        head.assign(dwi=0 * head.dwi).dti.auto_mask()


@pytest.mark.parametrize("name", ["siemens-tilts/ortho", "siemens-scanner-maps/dwi"])
def test_the_brain_is_found_among_the_voxels_that_a_threshold_has_left(name):
    bare = scan(name).drop_vars("mask").dti.fit().dti.shape_measures("fa")
    left = bare.fa.values > 0.2
    assert dice(found(bare.where(bare.fa > 0.2))[left], scan(name).mask.values[left]) > 0.95


def test_a_tube_two_voxels_thick_stays_in_one_piece():
    mask = found(dtxr.open_dwi(data("nrrd-helix/helix-DWI.nhdr")))
    assert ndimage.label(mask)[1] == 1 and mask.any(axis=(1, 2)).all()


def test_an_even_background_is_not_taken_for_the_tissue_around_a_lesion():
    """Denoising leaves the Rician floor, without its specks."""
    head = dtxr.phantom("head", shape=(20, 22, 16), bvecs=12).compute()
    floored = head.assign(dwi=np.hypot(head.dwi, 42))
    assert (floored.dti.auto_mask()["mask"] != head.dti.auto_mask()["mask"]).mean() < 0.02

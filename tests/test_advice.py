"""A message's advice works when it is followed. Each test makes the mistake, and does what it is told."""

import re

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from tests.support import assert_truth, command, oblique, save_scan, tractogram

WORLD = np.column_stack([np.vstack([np.zeros(3), dtxr.directions(12)]), [0] + [1000] * 12])


@pytest.fixture
def here(tmp_path, monkeypatch):
    """dwi.nii.gz with its table, and images that go with it. Returns the true tensors."""
    monkeypatch.chdir(tmp_path)
    finer = oblique() @ np.diag([0.6, 0.6, 0.6, 1])
    for name, values, affine in [
        ("ones", np.ones((6, 5, 4)), oblique()),
        ("empty", np.zeros((6, 5, 4)), oblique()),
        ("finer", np.ones((12, 10, 8)), finer),
    ]:
        nib.save(nib.Nifti1Image(values, affine), f"{name}.nii")
    np.savetxt("table.b", WORLD)
    np.savetxt("long.b", WORLD * [2, 2, 2, 1])
    return save_scan(tmp_path)[1]


def told(code, names):
    """What the code raises or warns."""
    with pytest.raises((dtxr.DtxrError, dtxr.DtxrWarning)) as said:
        exec(code, names)
    return str(said.value)


#: The mistake, the advice that it must get, and that advice taken, which gives the scan or its tensors.
TO_THE_TRUTH = [
    ("open_dwi(path, bvec='table.b')", "use grad=", "open_dwi(path, grad='table.b')"),
    (
        "open_dwi(path, grad='dwi.bvec')",
        "pass it as bvec=, with bval=",
        "open_dwi(path, bvec='dwi.bvec', bval='dwi.bval')",
    ),
    ("open_dwi(path, bval=[0, 1000])", "matching table with bval=", "open_dwi(path, bval=[0] + [1000] * 12)"),
    ("open_dwi(path, bvec=np.zeros((13, 3)))", "own table with bvec=", "open_dwi(path, bvec='dwi.bvec')"),
    (
        "open_dwi(path, grad='long.b')",
        "b_scaling='never' to keep",
        "open_dwi(path, grad='long.b', b_scaling='never')",
    ),
    (
        "open_dwi(path, grad=WORLD[:, [3, 0, 1, 2]])",
        "bvec_frame=",
        "open_dwi(path, grad=WORLD[:, [3, 0, 1, 2]], bvec_frame='world')",
    ),
    ("open_dwi(path, mask='empty.nii').compute()", "another mask", "open_dwi(path, mask='ones.nii')"),
    (
        "open_dwi(path, mask='finer.nii')",
        "open_image(path, like=ds, resample='nearest')",
        "open_dwi(path, mask=open_image('finer.nii', like=ds, resample='nearest'))",
    ),
    (
        "open_dwi(path, mask=np.ones((6, 5, 4)))",
        "open_image(path, like=ds)",
        "open_dwi(path, mask=open_image('ones.nii', like=ds))",
    ),
    ("open_dwi('.')", "Name the file in it", "open_dwi(path)"),
    ("ds.dti.to_zarr('s'); open_dwi('s')", "use dtxr.open_zarr()", "open_zarr('s')"),
    ("open_zarr(path)", "use dtxr.open_dwi()", "open_dwi(path)"),
    (
        "ds.dti.to_zarr('s', group='a'); open_zarr('s')",
        "Pass group=, one of ['a']",
        "open_zarr('s', group='a')",
    ),
    ("ds.dti.to_zarr('s'); cohort_table('s')", "dtxr.open_zarr()", "open_zarr('s')"),
    (
        "ds.dti.to_zarr('s'); ds.dti.to_zarr('s')",
        "overwrite=True",
        "ds.dti.to_zarr('s', overwrite=True) or open_zarr('s')",
    ),
    (
        "ds.dti.export('o')",
        "Call .dti.fit()",
        "ds.dti.fit().dti.export('o') and open_tensor('o/dti_tensor.nii.gz', convention='fsl')",
    ),
    (
        "ds.dti.fit().dti.export('o'); open_tensor('o/dti_tensor.nii.gz')",
        "Pass convention=, one of fsl",
        "open_tensor('o/dti_tensor.nii.gz', convention='fsl')",
    ),
    (
        "ds.assign_coords(bvec=ds.bvec * 2).dti.fit()",
        "dtxr.from_arrays()",
        "from_arrays(ds.dwi.values.T, ds.dti.affine, ds.bval / 4, ds.bvec * 2, b_scaling='always')",
    ),
    ("open_bids(path)", "use dtxr.open_cohort()", "open_cohort(path)[0].open()"),
    ("open_bids('.')", "pass a pattern", "open_cohort('./dwi.nii*')[0].open()"),
]


@pytest.mark.parametrize(("mistake", "advice", "remedy"), TO_THE_TRUTH)
def test_advice_on_opening_leads_to_the_true_tensors(mistake, advice, remedy, here):
    names = {name: getattr(dtxr, name) for name in dtxr.__all__} | {"np": np, "WORLD": WORLD}
    names |= {"path": "dwi.nii.gz", "ds": dtxr.open_dwi("dwi.nii.gz")}
    assert advice in told(mistake, names)
    assert_truth(eval(remedy, names), here, oblique())


#: The same, where the advice taken gives a number.
TO_A_NUMBER = [
    ("open_dwi('ones.nii')", "dtxr.open_image()", "open_image('ones.nii').sum()", 120),
    (
        "ds.isel(volume=slice(4)).dti.fit()",
        "Use .dti.adc()",
        "ds.isel(volume=slice(4)).dti.adc().adc.count()",
        120,
    ),
    (
        "maps.dti.region_stats('finer.nii')",
        "resample='nearest' to region_stats()",
        "maps.dti.region_stats('finer.nii', resample='nearest')['count'][0]",
        120,
    ),
    (
        "maps.dti.region_stats('ones.nii', 'md')",
        "Choose from tensor, s0, flags",
        "maps.dti.region_stats('ones.nii', 's0').s0[0, 1]",
        1000,
    ),
    (
        "bare.density()",
        "open_tracts(path, like=ds)",
        "bare.save('t.tck') or open_tracts('t.tck', like=ds).density().max()",
        1,
    ),
    (
        "bare.save('t.trk')",
        "Open them with like=",
        "bare.save('t.tck') or open_tracts('t.tck', like=ds).save('t.trk') or len(open_tracts('t.trk'))",
        1,
    ),
    (
        "bare.select([-30, 11, 7])",
        "dtxr.Sphere(center, radius)",
        "len(bare.select(Sphere([-30, 11, 7], 1)))",
        1,
    ),
    (
        "bare.sample(maps.s0.rename('seed'))",
        "another with name=",
        "bare.sample(maps.s0.rename('seed'), name='a').to_dataset().a[0]",
        1000,
    ),
    (
        "bare.sample(maps[['tensor']])",
        "Call .dti.shape_measures()",
        "bare.sample(maps[['tensor']].dti.shape_measures()).to_dataset().fa.count()",
        2,
    ),
    ("maps.dti.smooth([1, 2])", "pass scales=[1, 2]", "maps.dti.smooth(scales=[1, 2]).sizes['scale']", 2),
    (
        "save_table(maps.s0, 't.csv')",
        "save its .to_dataframe()",
        "save_table(maps.s0.to_dataframe(), 't.csv') or len(np.loadtxt('t.csv', skiprows=1, delimiter=','))",
        120,
    ),
]


@pytest.mark.parametrize(("mistake", "advice", "remedy", "number"), TO_A_NUMBER)
def test_other_advice_leads_to_a_result(mistake, advice, remedy, number, here):
    ds, names = dtxr.open_dwi("dwi.nii.gz"), {name: getattr(dtxr, name) for name in dtxr.__all__}
    line = nib.affines.apply_affine(oblique(), [[0, 0, 0], [3, 3, 3]])
    names |= {"np": np, "ds": ds, "maps": ds.dti.fit(), "bare": tractogram([line])}
    assert advice in told(mistake, names)
    assert float(eval(remedy, names)) == pytest.approx(number, rel=1e-4)


def test_a_recipe_says_how_to_mend_a_wrong_table(head, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wrong = head.assign_coords(bvec=head.bvec * xr.DataArray([1, -1, 1], dims="axis"))
    message = told("dtxr.Recipe(['check_gradients'])(ds)", names := {"dtxr": dtxr, "ds": wrong})
    exec(re.search(r"dtxr\.save_dwi\(.*\.nii\.gz'\)", message)[0], names)
    np.testing.assert_allclose(dtxr.open_dwi("mended.nii.gz").bvec, head.bvec, atol=1e-6)


def test_the_command_gives_advice_in_its_own_terms(here, tmp_path, capsys):
    said = command(capsys, "info", "dwi.nii.gz", "--grad", "long.b")[1]
    assert "b_scaling='never'" in said and "under open: in a recipe" in said
    (tmp_path / "r.yaml").write_text("open: {b_scaling: never}\nsteps: [fit]")
    assert command(capsys, "run", "r.yaml", "dwi.nii.gz", "s", "--grad", "long.b")[0] == 0
    assert_truth(dtxr.open_zarr("s"), here, oblique())


def test_a_study_is_told_from_a_store(tmp_path, capsys):
    save_scan(tmp_path / "sub-1/dwi", "sub-1_dwi")
    assert "is a BIDS study" in command(capsys, "info", tmp_path)[2]

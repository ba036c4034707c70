"""The dataset's rules: lazy, the same for any chunks and workers, within the mask, and to Zarr and back."""

import dask
import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.model.progress import meter
from tests.statistics.studies import noise, people, stack
from tests.support import no_compute, oblique, wait_for

TABLE = people()


def study():
    rng = np.random.default_rng(0)
    values = (0.5 + 0.1 * noise(rng, 20, (16, 18, 20))).astype(np.float32)
    values[noise(rng, 20, (16, 18, 20)) > 1.5] = values[:, :2] = np.nan
    values[rng.random(values.shape) < 0.01] = 0
    return stack(values, TABLE, affine=oblique())


def glm(ds, **options):
    return ds.dti.glm("fa ~ group + age", **{"test": "group", "permutations": 420} | options)


@pytest.fixture(scope="module")
def expected():
    return glm(study())


@pytest.mark.parametrize("chunks, threads", [({"subject": 1}, 1), ({"subject": 7, "z": 5, "x": 9}, 3)])
def test_is_lazy_and_the_same_for_any_chunks_and_threads(chunks, threads, expected):
    with no_compute():
        lazy = glm(study().assign(fa=study().fa.variable.chunk(chunks)))
    xr.testing.assert_identical(lazy.compute(num_workers=threads), expected)


def test_the_seed_decides_the_permutations_and_the_statistic_needs_none(expected, monkeypatch):
    assert not glm(study(), random_seed=1).p.equals(expected.p)
    monkeypatch.setattr("dtxr.kernels.statistics.inference.tally", None)
    xr.testing.assert_identical(glm(study().chunk()).t.compute(), expected.t)


@pytest.mark.slow
def test_a_cluster_shares_the_work_gives_the_same_and_moves_the_bar(client, expected, monkeypatch):
    seen = []
    monkeypatch.setattr(meter, "_show", lambda name, what, unit, done, total: seen.append((done, total)))
    with dask.config.set(scheduler=client):
        xr.testing.assert_identical(glm(study().chunk(subject=3)).compute(), expected)
    wait_for(lambda: (420, 420) in seen, 20)
    assert sorted(seen) == [(0, 420), (200, 420), (400, 420), (420, 420)]


def test_it_keeps_to_a_shared_mask_or_to_each_scans_own():
    ds = study()
    before = ds.copy(deep=True)
    for mask in (ds.x > ds.x[5]) & (ds.fa.isel(subject=0, drop=True) != 7), ds.fa < 0.6:
        ours = glm(ds.assign(mask=mask), permutations=50)
        xr.testing.assert_equal(ours, glm(ds.where(mask), permutations=50))
    xr.testing.assert_identical(ds, before)


def test_scans_of_different_tilts_are_refused():
    parts = [
        stack(np.ones((10, 3, 3, 3)), TABLE[n:][:10], affine=oblique((1, 1, 1)) if n else None)
        for n in (0, 10)
    ]
    with pytest.raises(dtxr.GridError, match="tilts"):
        glm(xr.concat(parts, "subject", join="override", coords="different", compat="equals"))


def test_the_result_goes_to_zarr_and_back(expected, tmp_path):
    glm(study().chunk(subject=5)).dti.to_zarr(tmp_path / "result.zarr")
    back = dtxr.open_zarr(tmp_path / "result.zarr")
    xr.testing.assert_identical(back.compute(), expected)
    assert back.dti.clusters(alpha=0.9).equals(expected.dti.clusters(alpha=0.9))


def test_exported_p_is_one_where_nothing_was_tested(expected, tmp_path):
    expected.dti.export(tmp_path, prefix="")
    image = nib.load(tmp_path / "p_corrected.nii.gz")
    np.testing.assert_array_equal(image.get_fdata().T, expected.p_corrected.fillna(1))
    np.testing.assert_array_equal(nib.load(tmp_path / "t.nii.gz").get_fdata().T, expected.t.fillna(0))
    np.testing.assert_allclose(image.affine, oblique(), atol=1e-5)
    assert expected.p.isnull().any()


def test_it_is_a_step_of_a_recipe_for_a_stack_but_not_for_a_run(expected, tmp_path):
    TABLE.to_csv(tmp_path / "people.csv", index_label="subject")
    (tmp_path / "test.yaml").write_text(
        "- glm: {formula: 'fa ~ group + {age * 2}', test: group, permutations: 420, data: people.csv}"
    )
    recipe = dtxr.Recipe(tmp_path / "test.yaml")
    xr.testing.assert_allclose(recipe(study().drop_vars(list(TABLE))), expected, atol=1e-6)
    dtxr.save_dwi(dtxr.phantom("head", shape=8), tmp_path / "dwi.nii")
    with pytest.raises(dtxr.RecipeError, match="compares scans, and a run takes one at a time"):
        dtxr.open_cohort([tmp_path / "dwi.nii"]).run(recipe, tmp_path / "out.zarr")
    with pytest.raises(dtxr.RecipeError, match=r"step 1 \(glm\): Unknown correction 'tcfe'"):
        dtxr.Recipe([{"glm": {"formula": "fa ~ group", "test": "group", "correction": "tcfe"}}])

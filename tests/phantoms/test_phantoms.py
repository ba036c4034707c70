import numpy as np
import pytest

import dtxr
from tests.support import angle, label, oblique, principal


@pytest.mark.parametrize("affine", [None, oblique((4, 5, 4.5), flip=True)])
def test_the_head_has_its_anatomy_in_world_axes(affine):
    ds = dtxr.phantom("head", shape=(44, 44, 40), affine=affine, bvecs=6)
    maps = ds.dti.fit().dti.shape_measures().compute()
    e1 = principal(maps)
    assert np.median(angle(e1[label(ds, "corticospinal_left")], np.array([0, 0, 1]))) < 30
    assert np.median(angle(e1[label(ds, "longitudinal_right")], np.array([0, 1, 0]))) < 25
    assert maps.fa.where(label(ds, "corpus_callosum")).median() > 0.6
    assert maps.md.where(label(ds, "ventricles")).median() > 2e-3
    assert label(ds, "crossing").any()
    assert ds.x.where(label(ds, "cingulum_left")).mean() < ds.x.where(label(ds, "cingulum_right")).mean()


def test_noise_is_rician_and_seeded():
    ds = dtxr.phantom("head", shape=24, snr=20)
    background = ds.dwi.values[:, ds.true_tensor[0].isnull()]
    assert background.mean() == pytest.approx(50 * np.sqrt(np.pi / 2), rel=0.01)
    assert ds.dwi.equals(dtxr.phantom("head", shape=24, snr=20).dwi)
    assert not ds.dwi.equals(dtxr.phantom("head", shape=24, snr=20, random_seed=1).dwi)


def test_a_mixture_sums_the_signals_where_bundles_cross():
    plain, mixed = (
        dtxr.phantom("crossing", shape=41, bvals=3000, bvecs=60, mixture=m) for m in (False, True)
    )
    assert mixed.dwi.data.npartitions > 1
    each = 1000 * np.exp(-mixed.bval * (0.3e-3 + 1.4e-3 * mixed.bvec**2))
    np.testing.assert_allclose(mixed.dwi.sel(x=0, y=0, z=0), each.mean("axis"), rtol=1e-5)
    np.testing.assert_array_equal(mixed.dwi.sel(x=slice(14, 50)), plain.dwi.sel(x=slice(14, 50)))

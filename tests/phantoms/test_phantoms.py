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

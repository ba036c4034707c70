"""ODFs of real scans, beside DIPY's and MRtrix3's."""

import functools

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.reconst.dsi import DiffusionSpectrumModel
from dipy.reconst.shm import CsaOdfModel, QballModel

import dtxr
from tests.fibers.simulation import count_of, directions_of
from tests.support import angle, data, fslgrad, peer, world_points

pytestmark = pytest.mark.slow


@functools.cache
def slices():
    """The scan, and its white matter."""
    mask = data("multishell-slices/b1k_b2k_mask.nii.gz")
    ds = dtxr.open_dwi(data("multishell-slices/b1k_b2k.nii.gz"), mask=mask).compute()
    return ds, ds.dti.fit().dti.shape_measures().fa.values > 0.3


def main_peaks(model, ds, white):
    sphere = default_sphere.subdivide(n=2)
    signal = ds.dwi.transpose("z", "y", "x", "volume").values[white].astype(float)
    return sphere.vertices[model.fit(signal).odf(sphere).argmax(axis=-1)]


@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
@pytest.mark.parametrize(("method", "model"), [("qball", QballModel), ("csa", CsaOdfModel)])
def test_qball_agrees_with_dipy(method, model):
    ds, white = slices()
    shell = ds.dti.select_shells(2000)
    theirs = main_peaks(model(gradient_table(shell.bval.values, bvecs=shell.bvec.values), 8), shell, white)
    assert np.median(angle(directions_of(ds.dti.odf(method).dti.peaks())[white][:, 0], theirs)) < 3


def test_dsi_agrees_with_dipy():
    ds = dtxr.open_dwi(data("dsi-crop/small_101D.nii.gz")).compute()
    white = ds.dti.select_shells(max_b=1300).dti.fit().dti.shape_measures().fa.values > 0.3
    along_lattice = np.loadtxt(data("dsi-crop/small_101D.bvec")).T  # which DIPY needs
    to_world = np.linalg.lstsq(along_lattice, ds.bvec.values)[0]
    model = DiffusionSpectrumModel(gradient_table(ds.bval.values, bvecs=along_lattice))
    ours = directions_of(ds.dti.odf("dsi").dti.peaks())[white][:, 0]
    assert white.sum() > 300 and np.median(angle(ours, main_peaks(model, ds, white) @ to_world)) < 3


def at_our_voxels(file, ds):
    image = nib.load(file)
    index = nib.affines.apply_affine(np.linalg.inv(image.affine), world_points(ds)).round().astype(int)
    return image.get_fdata()[tuple(np.moveaxis(index, -1, 0))]


def test_csd_and_its_peaks_agree_with_mrtrix(tmp_path):
    (ds, white), image = slices(), data("multishell-slices/b1k_b2k.nii.gz")
    response, fod, peaks = (tmp_path / name for name in ("response.txt", "fod.nii", "peaks.nii"))
    given = [*fslgrad(image), "-mask", data("multishell-slices/b1k_b2k_mask.nii.gz")]
    peer(
        "dwi2response", "fa", image, response, *given, "-erode", 0, "-shells", "0,2000", "-scratch", tmp_path
    )
    peer("dwi2fod", "csd", image, response, fod, *given)
    peer("sh2peaks", fod, peaks, *given[-2:])
    theirs = at_our_voxels(peaks, ds)[white][:, :3]
    own, same = ds.dti.odf().dti.peaks(), ds.dti.odf(response=response).dti.peaks()
    assert np.median(angle(directions_of(own)[white][:, 0], theirs)) < 3
    assert np.median(angle(directions_of(same)[white][:, 0], theirs)) < 0.5
    assert np.median(np.abs(same.peak_weight[0].values[white] / np.linalg.norm(theirs, axis=1) - 1)) < 0.01
    odf = at_our_voxels(fod, ds)[white]
    assert np.linalg.norm(np.moveaxis(same.odf.values, 0, -1)[white] - odf) < 0.03 * np.linalg.norm(odf)


def test_the_centrum_semiovale_has_its_three_kinds_of_fibre():
    """Callosal fibres run along x, the superior longitudinal fascicle along y, the corona radiata along z."""
    ds, _ = slices()
    found = ds.isel(z=[1]).dti.odf().dti.peaks()
    white = (found.peak_weight[0] > found.peak_weight.seed_weight).values
    along = (np.abs(directions_of(found)[white]) > np.cos(np.radians(40))).any(axis=1)
    assert (count_of(found)[white] > 1).mean() > 0.4
    assert (along.sum(axis=1) >= 2).sum() > 200 and along.all(axis=1).sum() > 10

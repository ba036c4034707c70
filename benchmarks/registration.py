"""Registration between people, beside DIPY's SyN and mrregister."""

import logging

import nibabel as nib
import numpy as np

import dtxr
from benchmarks.harness import Row, in_turns, mrtrix, speed_up, timed, under, watched
from tests.registration.brains import agreement, maps_of
from tests.registration.known import by_field

TARGET = "philips-3mm/dwi"
PEOPLE = ("siemens-scanner-maps/dwi", "canon-wrong-table/good_ax_PA", "philips-2mm/dwi")
COMMAND = """
import sys, dtxr
maps = dtxr.open_dwi(sys.argv[1]).dti.auto_mask().dti.fit()
maps.dti.register(sys.argv[2]).compute()
"""


def _image(maps):
    return nib.Nifti1Image(np.nan_to_num(maps.fa.transpose("x", "y", "z").values), maps.dti.affine)


def _dipy(moving, target):
    """Its default pipeline for the affine, and then SyN by cross-correlation."""
    from dipy.align import affine_registration
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    logging.getLogger("dipy").setLevel(logging.WARNING)
    moving, target = _image(moving), _image(target)
    matrix = affine_registration(moving, target, level_iters=[1000, 100, 10])[1]
    syn = SymmetricDiffeomorphicRegistration(CCMetric(3), level_iters=[100, 100, 25])
    syn.verbosity = 0
    grids = {"static_grid2world": target.affine, "moving_grid2world": moving.affine}
    return syn.optimize(target.get_fdata(), moving.get_fdata(), **grids, prealign=matrix)


def _from_dipy(mapping, moving, target):
    def shifts(points):
        return mapping.transform_points(points.reshape(-1, 3)).reshape(points.shape) - points

    return by_field(shifts, moving, target)


def _mrregister(moving, target, folder):
    files = [folder / name for name in ("moving.nii", "target.nii", "there.mif", "back.mif")]
    for maps, file in zip((moving, target), files, strict=False):
        nib.save(_image(maps), file)
    mrtrix("mrregister", *files[:2], "-type", "rigid_affine_nonlinear", "-nl_warp", *files[2:])
    return dtxr.open_transform(files[2], convention="mrtrix", source=moving, target=target)


def _rows(work, results, margin=1):
    """*results* has each program's angle and correlation for each person."""
    (our_angles, our_rs), text = np.transpose(results.pop("dtxr")), "{:.1f}°".format
    for name, found in results.items():
        angles, rs = np.transpose(found)
        lead = margin if "dtxr" not in name else 0
        ours, theirs = (", ".join(map(text, each)) for each in (our_angles, angles))
        wanted = f"each ≥ {lead}° lower" if lead else "each lower"
        yield Row(f"{work}: median angle", ours, name, theirs, "", wanted, (angles - our_angles > lead).all())
        ours, theirs = (", ".join(f"{r:.3f}" for r in each) for each in (our_rs, rs))
        wanted = ("each no lower", (our_rs >= rs).all()) if lead else ("", None)
        yield Row("its correlation of FA", ours, name, theirs, "", *wanted)


def registration(bench):
    target, results, times = maps_of(TARGET), {}, []
    for name in PEOPLE:
        moving = maps_of(name)
        *seconds, ours, theirs = in_turns(
            lambda moving=moving: moving.dti.register(target),
            lambda moving=moving: _dipy(moving, target),
            1,
            3,
        )
        slowest, other = timed(lambda moving=moving: _mrregister(moving, target, bench.scratch), 1, False)
        transforms = {
            "dtxr": ours,
            "DIPY's SyN": _from_dipy(theirs, moving, target),
            "`mrregister`": other,
            "dtxr on FA alone": moving.dti.register(target, using="fa"),
        }
        times.append([*seconds, slowest])
        for program, transform in transforms.items():
            results.setdefault(program, []).append(agreement(moving.dti.warp(transform), target))
    yield from _rows("`register`, three people", results)
    ours, dipys, mrtrixs = np.mean(times, axis=0)
    yield speed_up("`register`, affine and nonlinear", ours, "DIPY's affine and SyN", dipys, 5)
    yield speed_up("the same", ours, "`mrregister`", mrtrixs)
    template = bench.data.parent / "template-sri24" / "fa_x1000.nii.gz"
    peak, _ = watched(COMMAND, bench.data / "dwi.nii.gz", template)
    yield under("the 2 mm scan from its file to a 1 mm template, peak memory", peak, 2, "GB")

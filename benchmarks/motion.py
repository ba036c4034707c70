"""Motion correction beside SimpleITK's rigid registration, on a real scan that SciPy has moved."""

import numpy as np

import dtxr
from benchmarks.harness import THREADS, Row, agree, in_turns, speed_up
from tests.cleaning import simulation

#: The peer registers every so-manyth volume, since it takes each alone.
_EVERY = 4


def _image(sitk, volume, affine):
    image, spacing = sitk.GetImageFromArray(volume.astype(np.float32)), np.linalg.norm(affine[:3, :3], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((affine[:3, :3] / spacing).ravel().tolist())
    image.SetOrigin(affine[:3, 3].tolist())
    return image


def _registered(sitk, fixed, moving, centre):
    """As in SimpleITK's tutorials: Mattes mutual information at three scales, and then a cubic resampling."""
    transform = sitk.Euler3DTransform(centre.tolist())
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsMattesMutualInformation(32)
    method.SetMetricSamplingStrategy(method.REGULAR)
    method.SetMetricSamplingPercentage(0.25, 1)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(1.0, 1e-3, 200)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([4, 2, 1])
    method.SetSmoothingSigmasPerLevel([4, 2, 0])
    method.SetInitialTransform(transform)
    method.Execute(fixed, moving)
    sitk.Resample(moving, fixed, transform, sitk.sitkBSpline)
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = (
        np.reshape(transform.GetMatrix(), (3, 3)),
        transform.TransformPoint([0.0] * 3),
    )
    return matrix


def motion(bench):
    """Each program's error is the distance from the made motion, after what it finds in the unmoved scan."""
    import SimpleITK as sitk

    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(THREADS)
    ds = bench.scan.compute()
    points, count = simulation.brain_points(ds), ds.sizes["volume"]
    centre, some = points.mean(axis=0), np.arange(1, count, _EVERY)
    made = simulation.matrices_of(simulation.random_motion(count, ds.dti.affine[0, 0], 3), centre)
    moved = simulation.with_motion(ds, made)

    def ours(scan):
        found = dtxr.correct(scan.chunk(), eddy=False, slices=False).compute()
        return simulation.matrices_of(found.motion, centre)[some]

    def theirs(scan):
        fixed, *others = (_image(sitk, scan.dwi.values[volume], scan.dti.affine) for volume in (0, *some))
        return np.array([_registered(sitk, fixed, other, centre) for other in others])

    our_time, their_time, *found = in_turns(lambda: ours(moved), lambda: theirs(moved), rounds=2)
    errors = [
        simulation.gaps(matrices, made[some] @ program(ds), points).mean()
        for matrices, program in zip(found, (ours, theirs), strict=True)
    ]
    agree("The made motion and the found one", errors[0], 0.3)
    work = "`correct`, motion only, for each volume"
    yield speed_up(work, our_time / (count - 1), "SimpleITK, rigid", their_time / len(some), 8)
    texts = [f"{error:.2f} mm" for error in errors]
    yield Row("its error", texts[0], "SimpleITK, rigid", texts[1], "", "no larger", errors[0] <= errors[1])

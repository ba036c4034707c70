"""Random xarray calls between the steps. Each step gives the right result, or a DtxrError.

What is right is worked out here in NumPy and SciPy, from the dataset as the step is given it.
"""

import contextlib
import functools
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import dtxr
from dtxr.kernels.fibers.harmonics import basis, order_of
from tests.registration.known import by_matrix, pose
from tests.support import SQUARE, UPPER, oblique, world_points

COMPONENTS = ["xx", "xy", "xz", "yy", "yz", "zz"]


@functools.cache
def scan():
    table = {
        "bvals": [0, 0] + [1000] * 9 + [2000] * 7,
        "bvecs": np.vstack([np.zeros((2, 3)), dtxr.directions(16)]),
    }
    ds = dtxr.phantom("ring", shape=(8, 6, 4), snr=60, affine=oblique(), **table)[["dwi", "bvec"]].compute()
    return ds.assign(mask=(ds.x > ds.x[0]).drop_attrs().broadcast_like(ds.dwi[0].drop_vars("bval")))


def pick(random, options):
    options = list(options)
    return options[random.integers(len(options))]


def indexer(random, size):
    a, b = sorted(random.integers(0, size + 1, 2))
    options = [
        slice(a, b + 2),
        slice(None, None, -1),
        slice(a % 2, None, 2),
        slice(1, None),
        a % size,
        [b % size],
    ]
    return pick(random, [*options, random.permutation(size), random.integers(0, size, size)])


def condition(ds, random):
    array = ds[pick(random, [name for name in ds.variables if ds[name].dtype.kind in "fb" and ds[name].ndim])]
    return (array <= array.fillna(0).compute().astype(float).quantile(0.8).item()).compute()


def joined(ds, random, dim):
    if random.random() < 0.5 or dim not in ds.dims:
        return xr.concat([ds, ds], pick(random, ["subject", dim]))
    return xr.concat([ds.isel({dim: slice(2)}), ds.isel({dim: slice(2, None)})], dim)


CALLS = {
    "where": lambda ds, r, dim: ds.where(condition(ds, r), **pick(r, [{}, {"drop": True}, {"other": 0}])),
    "isel": lambda ds, r, dim: ds.isel({dim: indexer(r, ds.sizes[dim])}, drop=r.random() < 0.3),
    "sel": lambda ds, r, dim: ds.sel({dim: ds[dim].values[indexer(r, ds.sizes[dim])]}),
    "concat": joined,
    "transpose": lambda ds, r, dim: ds.transpose(*r.permutation(list(ds.dims)).tolist()),
    "coarsen": lambda ds, r, dim: ds.coarsen({dim: 2}, boundary=pick(r, ["trim", "pad"])).mean(),
    "reindex": lambda ds, r, dim: ds.reindex({dim: np.r_[ds[dim].values[1:], 2 * ds[dim][-1] - ds[dim][-2]]}),
    "astype": lambda ds, r, dim: ds.astype(pick(r, [float, "f2", ">f4", int, "u1", bool, complex, object])),
    "arithmetic": lambda ds, r, dim: pick(r, [lambda: ds * 2, lambda: ds / 3, lambda: ds * 1 + ds * 1])(),
    "broadcast": lambda ds, r, dim: ds * xr.ones_like(ds[dim], float),
    "reduce": lambda ds, r, dim: ds.mean(dim),
    "drop": lambda ds, r, dim: ds.drop_vars(pick(r, ds.variables)),
    "shift": lambda ds, r, dim: ds.shift({dim: 1}),
    "chunk": lambda ds, r, dim: ds.chunk({dim: 3}),
}


def inside_of(ds):
    if "mask" not in ds:
        return xr.DataArray(True)
    mask = ds["mask"].compute().astype(complex).fillna(0) != 0
    return mask.any([dim for dim in ("volume", "axis", "component", "eigen") if dim in mask.dims])


def matrices_of(ds):
    """The tensors inside the mask, with their components last."""
    tensor = ds.tensor.sel(component=COMPONENTS) if "component" in ds.coords else ds.tensor
    tensor = tensor.compute().astype(np.float32).astype(float).where(inside_of(ds))
    return tensor.where(np.isfinite(tensor).all("component")).transpose(..., "component")


def assert_close(ours, expected, where=True, atol=0.0):
    ours, expected, where = (a.variable for a in xr.broadcast(ours, expected, xr.DataArray(where)))
    np.testing.assert_allclose(ours.values[where.values], expected.values[where.values], rtol=1e-3, atol=atol)


def fit(ds):
    out = ds.dti.fit("ols").compute()
    bvec = ds.bvec.sel(axis=["x", "y", "z"]) if "axis" in ds.coords else ds.bvec
    g, b = bvec.transpose("volume", "axis").values, ds.bval.values
    design = np.column_stack([-b[:, None] * g[:, UPPER[0]] * g[:, UPPER[1]] * [1, 2, 2, 1, 2, 1], b * 0 + 1])
    signal = ds.dwi.compute().astype(np.float32).astype(float)
    whole = (np.isfinite(signal) & (signal > 0)).all("volume")
    solver = xr.DataArray(np.linalg.pinv(design)[:6], dims=("component", "volume"))
    expected = xr.dot(solver, np.log(signal.where(whole)), dim="volume").where(inside_of(ds))
    assert_close(out.tensor, expected.assign_coords(component=COMPONENTS), whole | ~inside_of(ds), 3e-7)
    return out


def measures(ds):
    out, tensor = ds.dti.shape_measures("md").dti.eigen().compute(), matrices_of(ds)
    values = np.linalg.eigvalsh(tensor.fillna(0).values[..., SQUARE])
    known = tensor.notnull().all("component")
    size = known.copy(data=np.abs(values).max(axis=-1)).clip(1e-30)
    assert_close(out.md / size, known.copy(data=values.clip(0).mean(axis=-1)).where(known) / size, atol=1e-5)
    assert_close(
        out.eigenvalues.sel(eigen=3) / size, known.copy(data=values[..., 0]).where(known) / size, atol=1e-5
    )
    return out


def smooth(ds):
    out = ds.dti.smooth(2.0).compute()
    tensor = matrices_of(ds).transpose(..., *(dims := [dim for dim in "zyx" if dim in out.tensor.dims]))
    sigma = [2 / abs(float(ds[dim][1] - ds[dim][0])) if ds.sizes[dim] > 1 else 0 for dim in dims]
    blur = functools.partial(ndimage.gaussian_filter, sigma=sigma, axes=range(-len(dims), 0), mode="constant")
    expected = tensor.copy(data=blur(tensor.fillna(0).values) / blur(tensor.notnull().values * 1.0))
    size = float(abs(tensor).fillna(0).max())
    assert_close(out.tensor, expected.where(tensor.notnull()), atol=1e-5 * size)
    return out


def track(ds):
    """One Euler step runs along the eigenvector of the voxel that truly lies at the seed."""
    options = {"interpolation": "nearest", "integrator": "euler", "step": 0.5, "max_length": 0.5}
    lines = ds.dti.track(**options).compute()
    tensor = matrices_of(ds).broadcast_like(ds[["x", "y", "z"]])
    for line in lines:
        x, y, z = np.linalg.solve(oblique()[:3, :3] / [2, 2.5, 3], line[-1])
        at = {dim: int(np.abs(ds[dim].values - c).argmin()) for dim, c in zip("xyz", (x, y, z), strict=True)}
        assert all(abs(ds[dim].values[at[dim]] - c) < 1e-3 for dim, c in zip("xyz", (x, y, z), strict=True))
        matrix, step = tensor.isel(at).values[SQUARE], (line[0] - line[1]) / 0.5
        assert step @ matrix @ step == pytest.approx(np.linalg.eigvalsh(matrix)[2], rel=1e-3)
    return ds


def region_stats(ds):
    stats = ds.dti.region_stats(np.ones([ds.sizes.get(dim, 1) for dim in "zyx"]), "md").compute()
    md = ds.md.compute().astype(float).where(inside_of(ds))
    expected = md.where(np.isfinite(md)).mean([dim for dim in "zyx" if dim in md.dims])
    assert_close(stats.md.sel(label=1, statistic="mean"), expected)
    return ds


def warp(ds):
    """Each voxel holds the turned tensor of the voxel that truly lies where it came from."""
    matrix, target = pose((10, 20, -15)), scan()
    middle = (oblique() @ [4, 3, 2, 1])[:3]
    matrix[:3, 3] = middle - matrix[:3, :3] @ middle
    out = ds.dti.warp(by_matrix(matrix, target), interpolation="nearest").compute()
    if "tensor" not in ds:  # the other maps need none
        return ds
    tensor = matrices_of(ds)
    tensor = tensor.expand_dims([dim for dim in "zyx" if dim not in tensor.dims])
    back = (world_points(target) - matrix[:3, 3]) @ matrix[:3, :3]
    local = np.moveaxis(back @ (oblique()[:3, :3] / [2, 2.5, 3]), -1, 0)
    at = {
        dim: xr.Variable(("z", "y", "x"), np.abs(tensor[dim].values - c[..., None]).argmin(axis=-1))
        for dim, c in zip("xyz", local, strict=True)
    }
    nearest = tensor.variable.isel(at).transpose(..., "component")
    turned = (matrix[:3, :3] @ nearest.values[..., SQUARE] @ matrix[:3, :3].T)[..., UPPER[0], UPPER[1]]
    size = float(abs(tensor).fillna(0).max())
    assert_close(out.tensor, xr.DataArray(nearest.copy(data=turned)), out.tensor.notnull(), 1e-5 * size)
    return ds


def survives(step):
    """For steps whose values have tests of their own."""

    def run(ds):
        step(ds.dti).compute()
        return ds

    return run


SEED = dtxr.Sphere((oblique() @ [4, 3, 2, 1])[:3], 3)
ON_SIGNAL = [
    lambda dti: dti.auto_mask(),
    lambda dti: dti.adc(),
    lambda dti: dti.warp(by_matrix(pose((3, 0, 0)), scan())),
    lambda dti: dti.denoise(rician=True),
    lambda dti: dti.correct(),
    lambda dti: dti.select_shells(max_b=1000),
    lambda dti: dti.fit("restore", positive=True, residuals=True),
    lambda dti: dti.connectivity(SEED, method="bootstrap", n_samples=2),
]
ON_TENSORS = [
    lambda dti: dti.auto_mask(),
    lambda dti: dti.macrostructure(),
    lambda dti: dti.colors(),
    lambda dti: dti.resample(spacing=3.5),
    lambda dti: dti.map_eigenvalues(),
    lambda dti: dti.smooth(2.0, method="nonlinear", weights="s0"),
    lambda dti: dti.smooth(2.0, method="bspline"),
    lambda dti: dti.track().sample("s0").profile("s0"),
    lambda dti: dti.connectivity(SEED, sharpen=4).dti.paths(),
]


def disturbed(ds, random):
    for _ in range(random.integers(3)):
        with contextlib.suppress(Exception):  # what xarray itself cannot do is no concern here
            changed = CALLS[pick(random, CALLS)](ds, random, pick(random, ds.dims))
            changed.compute()
            ds = changed
    return ds


def run_chain(seed):
    """Returns how many steps gave a result."""
    random, ds, done = np.random.default_rng(seed), scan(), 0
    first, last = (survives(pick(random, steps)) for steps in (ON_SIGNAL, ON_TENSORS))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for step in (first, fit, pick(random, [smooth, track, warp]), measures, region_stats, last):
            with contextlib.suppress(dtxr.DtxrError):
                result = step(changed := disturbed(ds, random))
                ds, done = ds if result is changed else result, done + 1
    return done


@pytest.mark.slow
@settings(max_examples=120)
@given(st.integers(0, 2**32))
def test_every_step_is_right_or_refuses(seed):
    run_chain(seed)


@functools.cache
def shell():
    ds = dtxr.phantom("ring", shape=(8, 6, 4), snr=60, affine=oblique(), bvecs=16)[["dwi", "bvec"]].compute()
    return ds.assign(mask=scan()["mask"])


def peaks(ds):
    """The strongest is as high as the ODF is along it."""
    out = ds.dti.peaks().compute()
    main = out.isel(peak=0)
    odf = ds.odf.sortby("coefficient").compute().astype(np.float32).where(inside_of(ds))
    directions = main.peak_direction.sel(axis=["x", "y", "z"]).transpose(..., "axis")
    harmonics = basis(directions.fillna(1).values.reshape(-1, 3), order_of(odf.sizes["coefficient"]))
    along = xr.Variable((*directions.dims[:-1], "coefficient"), harmonics.reshape(*directions.shape[:-1], -1))
    assert_close(main.peak_weight, (odf * along).sum("coefficient"), main.peak_weight.notnull())
    return out


MODELS = [
    lambda ds: ds.dti.odf(keep_signal=True).dti.ball_and_sticks(n_samples=2),
    lambda ds: ds.dti.odf("csa", keep_signal=True).dti.multi_tensor(),
    lambda ds: ds.dti.odf("qball", keep_signal=True).dti.fit().dti.regularize_directions(),
]
ON_FIBERS = [
    lambda dti: dti.track(method="peaks"),
    lambda dti: dti.track(method="odf"),
    lambda dti: dti.connectivity(SEED, method="posterior", n_samples=2),
    lambda dti: dti.warp(by_matrix(pose((3, 0, 0)), scan())),
]


def run_fiber_chain(seed):
    random, ds, done = np.random.default_rng(seed), shell(), 0
    with warnings.catch_warnings(action="ignore"):
        for step in (pick(random, MODELS), *map(survives, ON_FIBERS), peaks):
            with contextlib.suppress(dtxr.DtxrError):
                result = step(changed := disturbed(ds, random))
                ds, done = ds if result is changed else result.compute(), done + 1
    return done


@pytest.mark.slow
def test_every_fibre_step_is_right_or_refuses():
    assert np.mean([run_fiber_chain(seed) for seed in range(60)]) > 2


@pytest.mark.slow(bounds=True)
def test_most_steps_do_not_refuse():
    assert np.mean([run_chain(seed) for seed in range(15)]) > 3

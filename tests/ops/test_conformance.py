"""The rules that every operation keeps. The operations are the rows of operations.py."""

import copy
import functools

import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.accessor import DtiAccessor
from dtxr.model.variables import VARIABLES
from dtxr.recipe import steps
from tests.ops.operations import EXEMPT, OPERATIONS, SEED, as_dataset, assert_same
from tests.support import no_compute

LABELLED = ("component", "axis", "eigen", "coefficient")


def phantom(**table):
    scan = dtxr.phantom("head", shape=(22, 24, 20), snr=40, **table).drop_vars("true_tensor").compute()
    return scan.dti.auto_mask().dti.adc()


INPUTS = {
    "scan": lambda: phantom(
        bvals=[0] + [1000] * 12 + [2000] * 3, bvecs=np.vstack([[0, 0, 0], dtxr.directions(15)])
    ),
    "maps": lambda: given("scan").dti.fit().dti.shape_measures(["fa", "md", "cl"]).dti.eigen(),
    "front": lambda: given("maps").dti.connectivity(SEED).compute(),
    "shell": lambda: phantom(bvecs=16),
    "fibers": lambda: given("shell").dti.odf(keep_signal=True).dti.peaks().dti.fit().dti.eigen(),
    "posterior": lambda: (
        given("shell").dti.ball_and_sticks(n_samples=3, keep_signal=True).dti.fit().dti.eigen()
    ),
}


@functools.cache
def given(kind):
    return INPUTS[kind]()


@functools.cache
def expected(name):
    return as_dataset(OPERATIONS[name].call(given(OPERATIONS[name].takes)))


@pytest.fixture(
    params=[pytest.param(n, marks=[pytest.mark.slow] * row.slow) for n, row in OPERATIONS.items()]
)
def name(request):
    return request.param


@pytest.fixture
def row(name):
    return OPERATIONS[name]


@pytest.fixture
def ds(row):
    return given(row.takes)


def test_every_operation_has_a_row():
    public = {name for name in vars(DtiAccessor) if not name.startswith("_")} | set(steps.operations())
    assert public - EXEMPT == {name.split()[0] for name in OPERATIONS}


@pytest.mark.parametrize(
    "chunks",
    [
        pytest.param({"z": 1}, marks=pytest.mark.slow(bounds=True)),
        {"z": 11, "y": 7, "x": 15, "volume": 9, "component": 4},
    ],
)
def test_is_lazy_and_the_same_for_any_chunks(name, row, ds, chunks):
    lazy = ds.chunk({dim: n for dim, n in chunks.items() if dim in ds.dims})
    with no_compute() if row.lazy else xr.set_options():
        result = row.call(lazy)
    assert_same(as_dataset(result), expected(name))


def test_leaves_its_input_alone_and_adds_to_the_history(name, row, ds):
    own = copy.deepcopy(ds)
    result = as_dataset(row.call(own))
    xr.testing.assert_identical(own, ds)
    if row.steps is not None:
        added = result.history.removeprefix(ds.history).split("\n")[1:]
        assert len(added) == row.steps and all(
            line.startswith(f"dtxr {dtxr.__version__}: ") for line in added
        )
        assert not added or f": {name.split()[0]}(" in added[-1]


def test_goes_by_the_names_of_dimensions_and_labels(name, row, ds):
    backwards = {dim: slice(None, None, -1) for dim in LABELLED if dim in ds.dims}
    assert_same(as_dataset(row.call(ds.isel(backwards).transpose("x", ..., "z"))), expected(name))


def test_loops_over_an_extra_dimension_or_refuses_it(name, row, ds):
    other = ds.roll(x=2, roll_coords=False)
    both = xr.concat([other, ds], xr.DataArray(["b", "a"], dims="subject"), data_vars="all", coords="minimal")
    both = both.transpose("x", "subject", ...).chunk(y=13)
    if row.loops:
        assert_same(as_dataset(row.call(both)).sel(subject="a", drop=True), expected(name))
    else:
        with pytest.raises(dtxr.DatasetError, match="one scan at a time"):
            row.call(both)


def spoilt(ds, inside, value):
    """With all maps but the labels changed outside."""
    maps = [
        key for key, array in ds.items() if array.dtype.kind == "f" and "x" in array.dims and key != "mask"
    ]
    return ds.assign({key: ds[key].where(inside, value) for key in maps})


@pytest.mark.parametrize("lazy", [False, pytest.param(True, marks=pytest.mark.slow(bounds=True))])
def test_keeps_to_a_mask_that_was_edited_afterwards(name, row, ds, lazy):
    if name == "auto_mask":
        return assert_a_late_mask_gives_the_same()
    inside = ds["mask"] & (ds.x < 12) & (ds.y > -30)
    reference = spoilt(ds, inside, np.nan).assign(mask=inside)
    if "flags" in ds:
        reference["flags"] = ds["flags"].where(inside, 0)
        ds = ds.assign(flags=ds["flags"].where(inside, 3))
    edited = spoilt(ds, inside, 0.7)
    if row.whole_signal:
        edited, reference = edited.assign(dwi=ds.dwi), reference.assign(dwi=ds.dwi)
    if lazy:  # its maps are then known to keep to the mask as it was
        edited = edited.chunk(z=9).dti.adc() if "dwi" in ds else edited.chunk(z=9).dti.eigen()
        reference = reference.dti.adc() if "dwi" in ds else reference.dti.eigen()
    result = as_dataset(row.call(edited.assign(mask=edited["mask"].where(inside))))
    unchanged = ["mask", "dwi", "preview", "dti_mask"]
    assert_same(*(r.drop_vars(unchanged, errors="ignore") for r in (result, as_dataset(row.call(reference)))))
    inside = result["mask"].fillna(0) != 0 if row.moves else inside
    for key, array in result.items():
        if key in VARIABLES and key not in (*unchanged, "density") and {"z", "y", "x"} <= set(array.dims):
            assert not array.where(~inside).fillna(0).any(), key
    return None


def assert_a_late_mask_gives_the_same():
    bare = given("scan").drop_vars(["mask", "adc"])

    def chain(ds):
        return ds.dti.adc().dti.fit(residuals=True).dti.shape_measures().dti.colors().dti.macrostructure()

    late = chain(bare).dti.connectivity(SEED).dti.auto_mask().compute()
    early = chain(bare.assign(mask=late["mask"]))
    assert {"tensor", "fa", "residual", "adc", "flags", "shape_color"} < set(late.data_vars)
    assert_same(late, early[list(late.data_vars)])


def test_leaves_nothing_stale(name, row):
    """Whatever can be made again from the result's own signal or tensors is as it would be made."""
    result = expected(name)
    if "dwi" in result:
        again = result.dti.adc()
    elif "tensor" in result and "mask" in result:
        again = result.dti.shape_measures().dti.eigen()
    else:
        return
    assert_same(result, again[list(result.data_vars)])


def test_mending_the_table_drops_the_tensors_of_the_old_one():
    ds = given("scan").merge(given("maps"), compat="override")
    assert set(ds.dti.check_gradients().apply(ds).data_vars) == {"dwi", "mask", "adc", "labels"}
    assert set(ds.dti.select_shells(1000).data_vars) == {"dwi", "mask", "labels"}


@pytest.mark.slow(bounds=True)
def test_goes_to_zarr_and_back(name, row, ds, tmp_path):
    ds.dti.to_zarr(tmp_path / "in.zarr")
    result = row.call(xr.open_zarr(tmp_path / "in.zarr"))
    if isinstance(result, dtxr.Tractogram):
        result.to_zarr(tmp_path / "out.zarr")
        back = dtxr.open_tracts(tmp_path / "out.zarr").to_dataset()
    else:
        result.dti.to_zarr(tmp_path / "out.zarr")
        back = dtxr.open_zarr(tmp_path / "out.zarr").compute()
    assert_same(back, expected(name))
    assert back.attrs.get("history") == expected(name).attrs.get("history")
    assert all(back[key].attrs == array.attrs for key, array in expected(name).items())

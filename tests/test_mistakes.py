"""What a new user gets wrong first. Each message must say what to do."""

import pytest

import dtxr


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        ("scan.dti.shape_measures()", r"Call .dti.fit\(\) first"),
        ("scan.dti.fit('WLS')", "Did you mean 'wls'"),
        ("scan.dti.fit(metod='wls')", "Did you mean 'method'"),
        ("maps.dti.fit()", "call this on what open_dwi"),
        ("dtxr.open_dwi(image, mask=dtxr.phantom('gap').labels)", "resample='nearest'"),
        ("maps.isel(z=10).dti.track()", "put the seeds in that slice"),
        ("maps.dti.track([[400, 400, 200]])", "world millimetres, not indices"),
        ("maps.dti.to_zarr(store)", "Pass overwrite=True"),
        ("maps.dti.smooth()", r"as in smooth\(2.0\)"),
        ("dtxr.open_dwi(store)", "use dtxr.open_zarr"),
        ("dtxr.open_zarr(image)", "use dtxr.open_dwi"),
        ("scan.dti.fit().dti.track().profile('fa')", r"Call .dti.shape_measures\(\) first"),
        ("maps.dti.track().select((0, 0, 0))", "Use dtxr.Sphere"),
        ("dtxr.open_cohort([image]).run(maps, store)", "a recipe or a function"),
    ],
)
def test_the_message_says_what_to_do(mistake, advice, head, maps, files):
    with pytest.raises((dtxr.DtxrError, TypeError), match=advice):
        eval(mistake, {"dtxr": dtxr, "scan": head, "maps": maps, **files})


@pytest.fixture(scope="module")
def files(head, maps, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mistakes")
    dtxr.save_dwi(head, folder / "dwi.nii")
    maps.dti.to_zarr(folder / "maps.zarr")
    return {"image": folder / "dwi.nii", "store": folder / "maps.zarr"}


def test_what_users_try_anyway_works(maps):
    assert maps.tensor.dti.shape_measures().fa.equals(maps.fa)
    tracts = maps.dti.track([[0, 0, 18], [0, 5, 18]])
    assert [line.shape[1] for line in tracts] == [3, 3]

"""The manual's code runs, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest
import xarray as xr
from matplotlib import pyplot

import dtxr
from docs import reference
from tests.support import ROOT, command

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def files(head, tmp_path_factory):
    """What the examples take the reader to have."""
    folder = tmp_path_factory.mktemp("reader")
    for name in ("sub-01_dwi", "study/sub-01/dwi/sub-01_dwi", "study/sub-02/dwi/sub-02_dwi"):
        dtxr.save_dwi(head, folder / f"{name}.nii.gz")
    xr.Dataset({"mask": head.labels > 0, "labels": head.labels}).dti.export(
        folder, convention="mrtrix", prefix=""
    )
    shutil.copy(folder / "labels.nii.gz", folder / "sub-01_dwi_labels.nii.gz")
    return folder


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_the_code_runs(page, files, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "here"))
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    pyplot.close("all")
    assert len(names) > 3
    for text in blocks(page, "yaml"):
        (tmp_path / "recipe.yaml").write_text(text)
        assert command(capsys, "run", tmp_path / "recipe.yaml", "sub-01_dwi.nii.gz", "one.zarr")[0] == 0
        assert len(dtxr.open_tracts("one.zarr", group="tracts")) > 0
    for line in re.findall(r"^dtxr (run .*)", "".join(blocks(page, "sh")), re.MULTILINE):
        assert command(capsys, *shlex.split(line, comments=True))[0] == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_current():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "run: python -m docs.reference"

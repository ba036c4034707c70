"""The manual's code runs, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import dtxr
from docs import reference
from tests.support import ROOT, command, data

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


def lay_out_a_dicom_study():
    """A real series, and an atlas of the two halves of the world, as FreeSurfer stores one."""
    Path("dicom").symlink_to(data("dicom-small/siemens-enhanced"))
    labels = np.where(np.arange(64)[:, None, None] < 32, 41, 2) * np.ones((64, 64, 64))
    lia = np.array([[-4, 0, 0, 126], [0, 0, 4, -126], [0, -4, 0, 126], [0, 0, 0, 1]])
    nib.save(nib.MGHImage(labels.astype("i4"), lia), "aparc+aseg.mgz")
    Path("FreeSurferColorLUT.txt").write_text(
        "0 Unknown 0 0 0 0\n2 Left 1 1 1 0\n3 Absent 1 1 1 0\n41 Right 0 9 0 0"
    )


def test_five_lines_take_dicom_to_a_named_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lay_out_a_dicom_study()
    code, names = blocks(ROOT / "docs/regions.md", "python")[0], {}
    exec(code, names)
    table, md = pd.read_csv("regions.csv").set_index("name"), names["maps"].md
    assert len(code.split("\n\n")[1].splitlines()) + 1 == 5 and table.index.tolist() == ["Left", "Right"]
    assert table.md_mean["Left"] == pytest.approx(float(md.where(md.x < 0).mean()), rel=1e-5)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            id=page.stem,
            marks=[pytest.mark.slow] * (page.stem in ("cohorts", "fibers", "regions", "templates")),
        )
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_the_code_runs(page, files, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "here"))
    if '"dicom"' in page.read_text("utf-8"):
        lay_out_a_dicom_study()
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    pyplot.close("all")
    assert len(names) > 3
    for text in blocks(page, "yaml"):
        Path("recipe.yaml").write_text(text)
        assert command(capsys, "run", "recipe.yaml", "sub-01_dwi.nii.gz", "one.zarr")[0] == 0
        assert len(dtxr.open_tracts("one.zarr", group="tracts")) > 0
    for line in re.findall(r"^dtxr (run .*)", "".join(blocks(page, "sh")), re.MULTILINE):
        assert command(capsys, *shlex.split(line, comments=True))[0] == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_current():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "run: python -m docs.reference"

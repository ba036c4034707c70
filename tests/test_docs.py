"""The manual's code runs, and its links lead somewhere.

A page's blocks run from top to bottom, in one namespace and in a folder with the files that a reader has:

- ``python`` is executed, and each line of ``sh`` is a ``dtxr`` command that must succeed;
- ``yaml`` is saved under the name in its first comment, and ``csv`` as manifest.csv, for a later block;
- ``text`` shows output or a layout, and so holds no command.

Whatever is not run here must be listed in `ELSEWHERE` or `CANNOT_RUN`.
"""

import contextlib
import json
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

#: What another test runs. Under a page's name, a piece of text stands for each Python block or shell line
#: that holds it, and "" for the whole page.
ELSEWHERE = {
    "statistics": {"nodes.csv.gz": "tests/statistics/test_findings.py"},
    "phantoms": {"dtxr demo --study": "tests/test_demo_study.py"},
    "performance": {"dtxr compile": "tests/test_cli.py"},
}
#: In the same form, what cannot run in a test, and why. It must still compile.
CANNOT_RUN = {
    "README": {"make ": "sets up an environment"},
    "clusters": {"sbatch ": "needs SLURM", "SLURMCluster": "needs SLURM"},
    "performance": {"export NUMBA_CACHE_DIR": "is the shell's own command"},
}
#: The pages that take more than a few seconds. So do all that start a cluster.
SLOW = {"cleaning", "masking", "mixtures", "pictures"}


def blocks(page):
    """Each fenced block's language and text, in order. Each line of the shell is a block of its own."""
    for language, text in re.findall(r"^ *```(\w*)\n(.*?)^ *```", page.read_text("utf-8"), re.M | re.S):
        lines = text.replace("\\\n", " ").splitlines() if language == "sh" else [text]
        yield from ((language, line) for line in lines if line.strip())


def excuses(page):
    return [*ELSEWHERE.get(page.stem, ()), *CANNOT_RUN.get(page.stem, ())]


def blocks_to_run(page):
    return [
        (language, text)
        for language, text in blocks(page)
        if language != "text" and not any(piece in text for piece in excuses(page))
    ]


def code_of(page):
    return "\n".join(text for _, text in blocks_to_run(page))


def starts_a_cluster(page):
    return bool(re.search(r"\.run\(|^dtxr run .* study/|study\.zarr|common\.zarr", code_of(page), re.M))


@pytest.fixture(scope="module")
def files(head, maps, tmp_path_factory):
    """What the examples take the reader to have."""
    folder = tmp_path_factory.mktemp("reader")
    for name in ("sub-01_dwi", "scans/a"):
        dtxr.save_dwi(head, folder / f"{name}.nii.gz")
    for name, direction in (("ap", "j-"), ("pa", "j")):
        dtxr.save_dwi(head, folder / f"{name}.nii.gz")
        sidecar = {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05}
        (folder / f"{name}.json").write_text(json.dumps(sidecar))
    images = {
        ("mask", "masks/a"): head.labels > 0,
        ("labels", "sub-01_dwi_labels", "atlas", "atlases/a"): head.labels,
        ("template_FA", "moving"): maps.fa,
        ("magnitude",): maps.s0,
        ("fieldmap",): 10 * maps.fa,
    }
    for names, image in images.items():
        (file,) = xr.Dataset({"map": image}).dti.export(folder, convention="mrtrix", overwrite=True)
        for name in names:
            (folder / name).parent.mkdir(exist_ok=True)
            shutil.copy(file, folder / f"{name}.nii.gz")
    table = {"index": head.labels.flag_values, "name": head.labels.flag_meanings.split()}
    pd.DataFrame(table).to_csv(folder / "atlas.tsv", sep="\t", index=False)
    return folder


def lay_out_a_study(size=2):
    """Heads that differ only in their noise, so that they stack without a template."""
    people = pd.DataFrame({"participant_id": [f"sub-{n + 1:02}" for n in range(size)]})
    for seed, person in enumerate(people.participant_id):
        scan = dtxr.phantom("head", shape=(30, 34, 26), snr=30, bvecs=20, random_seed=seed)
        dtxr.save_dwi(scan, f"study/{person}/dwi/{person}_dwi.nii.gz")
    people = people.assign(group=["patient", "control"] * (size // 2), age=25 + 11 * people.index % 40)
    people.to_csv("study/participants.tsv", sep="\t", index=False)


def lay_out_people_of_several_shapes():
    shutil.rmtree("study")
    dtxr.phantom_study("study", n_subjects=6, spacing=6)


def run_a_study():
    dtxr.open_bids("study").run("routine", "study.zarr", progress=False)


def run_a_study_for_statistics():
    lay_out_a_study(8)
    steps = ["auto_mask", "fit", {"shape_measures": "fa"}]
    steps.append({"branch": {"regions": [{"region_stats": "atlas.nii.gz"}]}})
    dtxr.open_bids("study").run(steps, "common.zarr", progress=False)
    shutil.copytree("common.zarr", "regions.zarr")


def lay_out_a_dicom_study():
    """A real series, and an atlas of the two halves of the world, as FreeSurfer stores one."""
    Path("dicom").symlink_to(data("dicom-small/siemens-enhanced"))
    labels = np.where(np.arange(64)[:, None, None] < 32, 41, 2) * np.ones((64, 64, 64))
    lia = np.array([[-4, 0, 0, 126], [0, 0, 4, -126], [0, -4, 0, 126], [0, 0, 0, 1]])
    nib.save(nib.MGHImage(labels.astype("i4"), lia), "aparc+aseg.mgz")
    Path("FreeSurferColorLUT.txt").write_text(
        "0 Unknown 0 0 0 0\n2 Left 1 1 1 0\n3 Absent 1 1 1 0\n41 Right 0 9 0 0"
    )


def lay_out_transforms():
    """The files of FLIRT and ANTs for two images that are aligned already."""
    np.savetxt("flirt.mat", np.eye(4))
    images = {"source": "moving.nii.gz", "target": "template_FA.nii.gz"}
    still = dtxr.open_transform("flirt.mat", convention="flirt", **images)
    for name in ("0GenericAffine.mat", "1Warp.nii.gz", "1InverseWarp.nii.gz"):
        still.save(name, convention="ants")


def check_the_walk():
    """All three comparisons find the planted 20% of an FA of about 0.7, less what the voxels blur."""
    voxels, regions, along = (
        pd.read_csv(f"{folder}/clusters.csv") for folder in ("by_voxel", "by_region", "along_bundle")
    )
    assert voxels.region[0] == regions.name[0] == "corticospinal_left" and along.positions[0] > 50
    assert all(-0.2 < table.effect[0] < -0.08 for table in (voxels, regions, along))


#: What must hold once a page has run.
FINDINGS = {"study": check_the_walk}
#: What a page needs besides `files` and, if its code names one, a study.
PREPARATIONS = {
    "README": lay_out_people_of_several_shapes,
    "regions": lay_out_a_dicom_study,
    "reports": run_a_study,
    "statistics": run_a_study_for_statistics,
    "transform-files": lay_out_transforms,
}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in SLOW or starts_a_cluster(page))
        )
        for page in PAGES
        if blocks_to_run(page)
    ],
)
def test_the_code_runs(page, files, tmp_path, monkeypatch, capsys, request):
    if starts_a_cluster(page):  # one for all runs, since each would take seconds to start its own
        cluster = request.getfixturevalue("client").cluster
        monkeypatch.setattr(
            "dtxr.cohort.cluster.local_cluster", lambda count: contextlib.nullcontext(cluster)
        )
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "here"))
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "1")
    monkeypatch.setenv("SLURM_ARRAY_TASK_COUNT", "2")
    if re.search(r'study/|"study"|study\.zarr', code_of(page)) and "phantom_study(" not in code_of(page):
        lay_out_a_study()
    PREPARATIONS.get(page.stem, lambda: None)()

    names, unused = {}, set()
    for language, text in blocks_to_run(page):
        unused -= {file for file in unused if file in text}
        if language == "python":
            try:
                exec(compile(text, page.name, "exec"), names)
            except SystemExit as exit:
                assert exit.code == 0
        elif language == "sh":
            program, *arguments = shlex.split(text, comments=True)
            assert program == "dtxr", f"List {text!r} in CANNOT_RUN."
            code, out, errors = command(capsys, *arguments)
            assert code == 0 and "warning" not in out + errors, f"{text}\n{out}{errors}"
        else:
            assert language == "csv" or (language == "yaml" and text.startswith("# ")), f"Cannot run {text}"
            file = "manifest.csv" if language == "csv" else re.match(r"# (\S+)", text)[1]
            Path(file).write_text(text)
            unused.add(file)
    pyplot.close("all")
    assert not unused, "No later block reads these."
    for store in {Path(name) for name in re.findall(r'\.run\(.*"(\w+\.zarr)"', code_of(page))}:
        assert set(dtxr.cohort_table(store).status) == {"done"}  # a run records a failure, and raises nothing
    FINDINGS.get(page.stem, lambda: None)()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_block_escapes_being_run(page):
    for language, text in blocks(page):
        assert language in ("python", "sh", "yaml", "csv", "text") or "" in excuses(page)
        if language == "python":
            compile(text, page.name, "exec")
        elif language == "sh":
            assert shlex.split(text)
        elif language == "text":
            assert not re.search(r"^(\$ )?(dtxr |import |python |pip )|\.dti\.", text, re.M)


@pytest.mark.parametrize("listed", [ELSEWHERE, CANNOT_RUN], ids=["elsewhere", "cannot run"])
def test_what_is_listed_as_not_run_exists(listed):
    pages = {page.stem: page for page in PAGES}
    for name, pieces in listed.items():
        for piece, why in pieces.items():
            assert any(piece in text for _, text in blocks(pages[name])), f"{name} has no {piece!r}."
            assert listed is CANNOT_RUN or (ROOT / why).is_file()


def test_five_lines_take_dicom_to_a_named_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lay_out_a_dicom_study()
    (_, code), names = next(blocks(ROOT / "docs/regions.md")), {}
    exec(code, names)
    table, md = pd.read_csv("regions.csv").set_index("name"), names["maps"].md
    assert len(code.split("\n\n")[1].splitlines()) + 1 == 5 and table.index.tolist() == ["Left", "Right"]
    assert table.md_mean["Left"] == pytest.approx(float(md.where(md.x < 0).mean()), rel=1e-5)


def prose_of(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(target, start):
    """*start* is the file that holds the link."""
    path, _, anchor = target.partition("#")
    file = start.parent / path if path else start
    return file.exists() and (not anchor or anchor in anchors_of(file))


@pytest.mark.parametrize(
    "file", [*PAGES, *sorted((ROOT / "notebooks").glob("*.ipynb"))], ids=lambda file: file.stem
)
def test_links_lead_to_files_and_headings(file):
    if file.suffix == ".md":
        text = prose_of(file)
    else:
        cells = json.loads(file.read_text("utf-8"))["cells"]
        text = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    targets = re.findall(r"\]\((?!https:)([^)]+)\)", text)
    assert [target for target in targets if not leads_somewhere(target, file)] == []


def test_the_pages_that_the_source_names_exist():
    sources = [file for folder in ("dtxr", "benchmarks") for file in (ROOT / folder).rglob("*.py")]
    text = "\n".join(file.read_text("utf-8") for file in [*sources, *(ROOT / "recipes").glob("*.yaml")])
    targets = re.findall(r"docs/[\w-]+\.md(?:#[\w-]+)?", text)
    assert [target for target in targets if not leads_somewhere(target, ROOT / "README.md")] == []


def test_the_readme_links_to_every_page():
    readme = prose_of(ROOT / "README.md")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_reference_is_current():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "run: python -m docs.reference"

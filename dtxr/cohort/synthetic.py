"""A synthetic study, written as a BIDS folder."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from dtxr.cohort.bids import open_bids
from dtxr.cohort.collection import Cohort
from dtxr.io.files import PathLike, as_path, writing
from dtxr.io.formats import nifti
from dtxr.io.scans import save_dwi
from dtxr.io.tidy import save_table
from dtxr.model import checks
from dtxr.model.errors import FileError
from dtxr.model.progress import shown, step
from dtxr.phantoms import people
from dtxr.phantoms.scan import table_of

#: Where the common head's FA, its labels and their names lie in the study's folder.
TEMPLATE, ATLAS, NAMES = (f"derivatives/template/{n}" for n in ("FA.nii.gz", "labels.nii.gz", "labels.tsv"))

_DESCRIPTION = json.dumps({"Name": "A synthetic study by dtxr", "BIDSVersion": "1.9.0"})
_DIRECTIONS, _TEMPLATE_SPACING, _LEAST_FA = 20, 2.5, 0.05


@shown
def phantom_study(
    folder: PathLike,
    *,
    n_subjects: int = 12,
    effect: float = 0.2,
    spacing: float = 3.5,
    snr: float = 25,
    random_seed: int = 0,
    overwrite: bool = False,
) -> Cohort:
    """Write a synthetic study of controls and patients as a BIDS folder, and open it.

    Each person has the head of `phantom` in another shape, size and pose, and moves during a scan of
    20 directions at b=1000. ``participants.tsv`` gives the ``group``, and an ``age`` that has no effect.
    ``derivatives/template`` holds the undeformed head as ``FA.nii.gz``, with an atlas of its structures in
    ``labels.nii.gz`` and ``labels.tsv``.

    Parameters
    ----------
    folder
        A new or empty folder.
    n_subjects
        How many people. Every second one is a patient.
    effect
        The share by which the patients' FA is lower in the left corticospinal tract. With 0, the groups
        differ only by chance: each structure's FA varies by 2% between people.
    spacing
        The voxel size in mm, from 1 to 8.
    snr
        As for `phantom`.
    random_seed
        Fixes the heads, their motion and the noise.
    overwrite
        Replace a synthetic study that is in the folder. Any other study is refused.
    """
    count, seed = checks.integer("n_subjects", n_subjects, 1, 999), checks.integer("random_seed", random_seed)
    effect, noise = checks.number("effect", effect, 0, 1), 1000 / checks.positive("snr", snr)
    grid, table = people.grid_of(checks.number("spacing", spacing, 1, 8)), table_of(1000, _DIRECTIONS)
    _make_room(root := as_path(folder), checks.flag("overwrite", overwrite))
    rows = []
    for number in range(1, count + 1):
        step(f"scan {number} of {count}")
        name, is_patient, rng = f"sub-{number:02}", number % 2 == 0, np.random.default_rng([seed, number])
        tissue = people.person(grid, effect * is_patient, rng)
        scan = people.scanned(tissue, grid, table, people.head_motion(len(table.bvals), rng), noise, rng)
        save_dwi(scan, root / name / "dwi" / f"{name}_dwi.nii.gz")
        rows.append((name, "patient" if is_patient else "control", rng.integers(20, 70)))
    save_table(pd.DataFrame(rows, columns=["participant_id", "group", "age"]), root / "participants.tsv")
    with writing(root / "dwi.json") as partial:
        partial.write_text(json.dumps({"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}))
    _write_template(root)
    return open_bids(root)


def _make_room(root: Path, overwrite: bool) -> None:
    """Only scans that an earlier call wrote are deleted."""
    description = root / "dataset_description.json"
    if description.is_file() and description.read_bytes() == _DESCRIPTION.encode():
        if not overwrite:
            raise FileError(f"{root} holds a synthetic study. Pass overwrite=True to replace it.")
        for ending in ("nii.gz", "bval", "bvec"):
            for file in root.glob(f"sub-*/dwi/sub-*_dwi.{ending}"):
                file.unlink()
    elif root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise FileError(f"{root} exists and is no synthetic study. Name a new or empty folder.")
    with writing(description) as partial:
        partial.write_text(_DESCRIPTION)


def _write_template(root: Path) -> None:
    tissue = people.common_head(grid := people.grid_of(_TEMPLATE_SPACING))
    # As in a measured template, FA is 0 only outside the brain. Registration takes its outline from that.
    fa = np.where(tissue.s0 > 0, people.anisotropy(tissue.tensor).clip(_LEAST_FA), 0).astype(np.float32)
    for name, values in ((TEMPLATE, fa), (ATLAS, tissue.labels)):
        with writing(root / name) as partial:
            nifti.write(partial, values.reshape(grid.shape), grid)
    save_table(pd.DataFrame(tissue.names.items(), columns=["index", "name"]), root / NAMES)

"""The saved notebooks can be read without running them.

To save one again, unset MPLBACKEND, set DASK_DTXR__PROGRESS=False, and run::

    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, record_timing=False).execute()
    nbformat.write(notebook, path)
"""

import json
import re

import pytest

from tests.support import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PICTURES = {"image/png", "image/jpeg"}
ABSOLUTE_PATH = re.compile(r"(?<![\w./])/(?:tmp|home|root|work|usr|var|opt|mnt|private|Users)/|\b[A-Z]:\\")

pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells(path, kind):
    return [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == kind]


def outputs(path):
    return [output for cell in cells(path, "code") for output in cell["outputs"]]


def test_it_was_executed_once_from_top_to_bottom(path):
    counts = [cell["execution_count"] for cell in cells(path, "code")]
    assert counts == list(range(1, len(counts) + 1))


def test_it_has_pictures_and_nothing_that_needs_a_script(path):
    kinds = {kind for output in outputs(path) for kind in output.get("data", {})}
    assert kinds & PICTURES
    assert kinds <= PICTURES | {"text/plain", "text/html"}
    assert "<script" not in path.read_text("utf-8")


def test_it_is_small_enough_for_a_git_host_to_show(path):
    assert path.stat().st_size < 1e6


def test_it_shows_no_error_or_warning(path):
    assert [
        out for out in outputs(path) if out["output_type"] == "error" or out.get("name") == "stderr"
    ] == []


def test_it_keeps_no_progress_bar(path):
    """A bar leaves a display of bare HTML behind, even once it is cleared."""
    texts = ["".join(output.get("data", {}).get("text/plain", "")) for output in outputs(path)]
    assert "<IPython.core.display.HTML object>" not in texts


def test_it_does_not_tell_where_or_when_it_ran(path):
    assert ABSOLUTE_PATH.findall(path.read_text("utf-8")) == []
    assert not any("execution" in cell["metadata"] for cell in cells(path, "code"))


def test_its_links_lead_to_files(path):
    prose = "".join(line for cell in cells(path, "markdown") for line in cell["source"])
    targets = re.findall(r"\]\((?!https:)([^)#]+)", prose)
    assert [target for target in targets if not (path.parent / target).exists()] == []

import re
import warnings

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dtxr
from dtxr.io.text import parse_numbers, read_text
from tests.support import assert_truth, data, oblique, save_scan

WORLD = np.column_stack([np.vstack([np.zeros(3), dtxr.directions(12)]), [0] + [1000] * 12])


@pytest.fixture
def saved(tmp_path):
    return save_scan(tmp_path)


def test_any_spelling_of_a_table_gives_its_numbers(tmp_path):
    @given(
        table=st.integers(2, 5).flatmap(
            lambda n: st.lists(st.lists(st.floats(-1e4, 1e4), min_size=n, max_size=n), min_size=1, max_size=4)
        ),
        style=st.sampled_from(
            [
                (" ", "."),
                ("\t", "."),
                (",", "."),
                (", ", "."),
                (";", "."),
                (";", ","),
                ("\t", ","),
                ("  ", ","),
                ("\u00a0", "."),
            ]
        ),
        form=st.sampled_from(["{:.6f}", "{:.8e}", "{:+.7E}", '"{:.6f}"']),
        end=st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
        title=st.sampled_from(["", "# 3 rows", "Größe x y z", "VERSION: 1", "b-values 2024"]),
        encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    )
    def check(table, style, form, end, title, encoding):
        rows = [style[0].join(form.format(value).replace(".", style[1]) for value in row) for row in table]
        (tmp_path / "t").write_bytes(end.join([title, *rows]).encode(encoding))
        np.testing.assert_allclose(parse_numbers(read_text(tmp_path / "t"), "t"), table, rtol=1e-6, atol=1e-6)

    check()


@given(st.text('0123456789 .,;e-\n\tnax#"', max_size=40))
def test_any_text_is_a_table_or_a_named_error(text):
    try:
        assert parse_numbers(text, "t.bval").ndim == 2
    except dtxr.GradientError as error:
        assert "t.bval" in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 0 0\n0 1", "line 2 has 2"),
        ("0 1OOO 1000", "'1OOO' is not"),
        ("1,,3", "'' is not"),
        ("x y z", "no numbers"),
    ],
)
def test_a_damaged_table_names_the_place(text, message):
    with pytest.raises(dtxr.GradientError, match=message):
        parse_numbers(text, "t")


@pytest.mark.parametrize(
    "names",
    [
        ("bvals", "bvecs"),
        ("bvals.txt", "bvecs.txt"),
        ("dwi.bvals", "dwi.bvecs"),
        ("dwi_bval.txt", "dwi_bvec.txt"),
    ],
)
def test_other_names_and_columns_and_nan_for_b0(saved, names, tmp_path):
    bvecs = np.loadtxt(tmp_path / "dwi.bvec").T
    bvecs[0] = np.nan
    np.savetxt(tmp_path / names[0], [5] + [1000] * 12), np.savetxt(tmp_path / names[1], bvecs)
    (tmp_path / "dwi.bval").unlink(), (tmp_path / "dwi.bvec").unlink()
    assert_truth(dtxr.open_dwi(saved[0]), saved[1], oblique())


def outer(order, doubled):
    g = WORLD[:, :3]
    return np.column_stack(
        [WORLD[:, 3] * g[:, int(i)] * g[:, int(j)] * (1 + doubled * (i != j)) for i, j in order.split()]
    )


CAMINO = np.column_stack(
    [
        WORLD[:, :3],
        np.sqrt(WORLD[:, 3] * 1e6 / (0.04 - 0.02 / 3)) / (2.675222e8 * 0.02),
        np.tile([0.04, 0.02, 0.08], (13, 1)),
    ]
)


@pytest.mark.parametrize(
    "table",
    [
        WORLD,
        WORLD.T,
        WORLD[:, [3, 0, 1, 2]],
        CAMINO,
        outer("00 01 02 11 12 22", 0),
        outer("00 01 02 11 12 22", 1),
        outer("00 11 22 01 02 12", 1),
        outer("00 01 11 02 12 22", 0),
        outer("00 01 02 10 11 12 20 21 22", 0),
    ],
)
def test_combined_tables_as_files_and_arrays(saved, table, tmp_path):
    np.savetxt(tmp_path / "table.txt", table, header="VERSION: STEJSKALTANNER", comments="")
    for grad in (table, tmp_path / "table.txt"):
        assert_truth(dtxr.open_dwi(saved[0], grad=grad, bvec_frame="world"), saved[1], oblique())


def test_a_table_without_a_frame_says_what_was_assumed(saved):
    with pytest.warns(dtxr.DtxrWarning, match="FSL's voxel axes are assumed"):
        dtxr.open_dwi(saved[0], grad=CAMINO)


def test_qsipreps_b_file_wins_over_its_mirrored_bvec(saved, tmp_path):
    np.savetxt(tmp_path / "dwi.b", WORLD)
    assert_truth(dtxr.open_dwi(saved[0]), saved[1], oblique())  # they agree: no warning
    np.savetxt(tmp_path / "dwi.bvec", np.loadtxt(tmp_path / "dwi.bvec") * [[-1], [1], [1]])
    with pytest.warns(dtxr.DtxrWarning, match="disagree"):
        assert_truth(dtxr.open_dwi(saved[0]), saved[1], oblique())
    assert_truth(dtxr.open_dwi(saved[0], bvec=tmp_path / "dwi.bvec", bvec_frame="voxel"), saved[1], oblique())


def test_lengths_scale_b_by_mrtrixs_rule(saved):
    short = WORLD * [0.5, 0.5, 0.5, 4]
    with pytest.warns(dtxr.DtxrWarning, match="squared length"):
        assert_truth(dtxr.open_dwi(saved[0], grad=short), saved[1], oblique())
    assert dtxr.open_dwi(saved[0], grad=short, b_scaling="never").bval.max() == 4000
    assert dtxr.open_dwi(saved[0], grad=WORLD * [1.002, 1.002, 1.002, 1]).bval.max() == 1000


@pytest.mark.parametrize(("factor", "unit"), [(1e-3, "ms/µm²"), (1e6, "s/m²")])
def test_other_units_get_a_warning(saved, factor, unit):
    with pytest.warns(dtxr.DtxrWarning, match=unit):
        assert_truth(dtxr.open_dwi(saved[0], bval=WORLD[:, 3] * factor), saved[1] / factor, oblique())


def test_the_trace_image_is_left_out():
    with pytest.warns(dtxr.DtxrWarning, match=r"left out volume\(s\) \[16\]"):
        with_trace = dtxr.open_dwi(data("philips-3mm/dwi_with_trace.nii.gz"))
    xr.testing.assert_equal(with_trace.dti.fit(), dtxr.open_dwi(data("philips-3mm/dwi.nii.gz")).dti.fit())


def test_nothing_assumes_human_scale():
    big = dtxr.phantom(
        "head",
        shape=(30, 34, 26),
        affine=np.diag([0.1, 0.1, 0.1, 1]),
        bvecs=np.vstack([np.zeros(3), dtxr.directions(12)]),
        bvals=[0] + [1000] * 12,
    )
    ds = dtxr.from_arrays(big.dwi.values.T, big.dti.affine, [150] + [8000] * 12, big.bvec.values)
    maps = ds.dti.auto_mask().dti.fit().dti.smooth(0.05).dti.shape_measures().compute()
    assert (
        maps.md.median() == pytest.approx(1e-4, rel=0.05) and maps.dti.track().compute().lengths().max() > 1
    )


#: Volumes and the largest b-value; or the reason for refusing. Second files are the vectors.
REAL_TABLES = {
    "Szczepankiewicz_DIB_2019/bval_DiB_217_lte_pte_ste.bval bvec_DiB_217_lte_pte_ste.bvec": (217, 2000),
    "TF2.4_IVIM-MRI_CodeCollection/ivim_simulation.bval ivim_simulation.bvec": (5, "has 3 vectors"),
    "bids-examples/sub-01_ses-mri_dwi.bval sub-01_ses-mri_dwi.bvec": (65, 1000),
    "conversion/Repeated_WIP_dti_ax_601.bval Repeated_WIP_dti_ax_601.bvec": (16, 4000),
    "dipy/small_64D.bval small_64D.bvec": (65, 1003),
    "dipy/small_101D.bval small_101D.bvec": (102, 4065),
    "dipy/ScannerVectors_GQI101.txt": (101, "holds no b-values"),
    "dipy/dsi515_b_table.txt": (515, 11538),
    "dipy/grad_514.txt": (515, 8000),
    "dipy/gtab_3shell.txt": (193, "holds no b-values"),
    "dipy/sphere_grad.txt": (82, 1),
    "dmipy/bvals_hcp_wu_minn.txt bvecs_hcp_wu_minn.txt": (288, 3000),
    "dmipy/deSantis_scheme.scheme": (54, 4000),
    "dmipy/schemefile_hcp_wu_minn.scheme1": (288, 3000),
    "dmriprep/bval bvec": (105, 2500),
    "ds000114/dwi.bval dwi.bvec": (71, 1000),
    "dti/Fiber_phantom_grads.txt": (60, "holds no b-values"),
    "nifreeze/ds004737_dsi.bval ds004737_dsi.bvec": (104, 5000),
    "nlsam_data/hardi-scheme.b": (65, 1000),
    "nlsam_data/hardi-scheme.bval hardi-scheme.bvec": (65, 1000),
    "phantomas/scheme.bval scheme.bvec": (93, 2000),
    "qMRLab/NODDI_DWI.scheme": (81, 2000),
    "qsiprep/HCP.bval HCP.bvec": (288, 3000),
    "sct_testing_data/bvals.txt bvecs.txt": (7, 750),
}


@pytest.mark.parametrize("files", REAL_TABLES)
def test_real_tables_load_or_are_refused_by_name(files, tmp_path):
    (volumes, expected), (first, *second) = REAL_TABLES[files], files.split()
    first = data("gradient-tables/" + first)
    table = {"bval": first, "bvec": first.with_name(second[0])} if second else {"grad": first}
    nib.save(nib.Nifti1Image(np.ones((2, 2, 2, volumes), "f4"), np.eye(4)), tmp_path / "a.nii")
    with warnings.catch_warnings(action="ignore", category=dtxr.DtxrWarning):
        if isinstance(expected, str):
            with pytest.raises(dtxr.GradientError, match=f"{first.stem}.*{expected}"):
                dtxr.open_dwi(tmp_path / "a.nii", **table)
            return
        ds = dtxr.open_dwi(tmp_path / "a.nii", **table)
    assert ds.sizes["volume"] == volumes and ds.bval.max() == pytest.approx(expected, rel=0.01)
    np.testing.assert_allclose(np.linalg.norm(ds.bvec[ds.bval > 50], axis=1), 1)


@pytest.mark.parametrize("titles", ["z,y,x", "Gy;Gx;Gz", "# bvec_x bvec_z bvec_y", "z,x,b,y"])
def test_titled_columns_may_stand_in_any_order(titles, tmp_path):
    image, tensors = save_scan(tmp_path)
    order = [title[-1] for title in re.findall(r"\w+", titles)]
    if "b" in order:
        option, table = (
            "grad",
            np.column_stack([np.vstack([np.zeros(3), dtxr.directions(12)]), [0] + [1000] * 12]),
        )
    else:
        option, table = "bvec", np.loadtxt(tmp_path / "dwi.bvec").T
    np.savetxt(
        tmp_path / "t.csv", table[:, ["xyzb".index(title) for title in order]], header=titles, comments=""
    )
    assert_truth(dtxr.open_dwi(image, **{option: tmp_path / "t.csv"}), tensors, oblique())

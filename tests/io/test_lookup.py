"""Look-up tables as each program saves them."""

import numpy as np
import pytest

import dtxr
from dtxr.io.lookup import read_lookup

NAMES = {1: "Left-Genu", 17: "Right-Body"}
FSL = """<?xml version="1.0" encoding="ISO-8859-1"?>
<atlas><header><name>Test</name><type>{}</type></header><data>
<label index="{}" x="1" y="2" z="3">Left-Genu</label>
<label index="{}" x="1" y="2" z="3"> Right-Body </label></data></atlas>"""
TABLES = {
    "FreeSurferColorLUT.txt": "#No. Label Name:   R G B A\n\n0   Unknown  0 0 0 0\n"
    "1\tLeft-Genu   70 130 180 0\n"
    "# more\n17  Right-Body\t9 9 9 0  # a remark\n",
    "itksnap.label": '# IDX -R- -G- -B- -A-- VIS MSH LABEL\n    0  0 0 0  0 0 0  "Clear Label"\n'
    '    1 255 0 0  1 1 1  "Left-Genu"\n   17 0 255 0  0.5 1 1  "Right-Body"\n',
    "dseg.tsv": "index\tabbreviation\tname\tcolor\n1\tLG\tLeft-Genu\t#ff0000\n17\tRB\tRight-Body\tn/a\n",
    "mrtrix.txt": "0 ??? Unknown 0 0 0 0\n1 L.G Left-Genu 1 2 3 255\n17 R.B Right-Body 1 2 3 255\n",
    "fsleyes.lut": "1 0.0 0.5 1.0 Left-Genu\n17 1.0 0.5 0.25 Right-Body\n",
    "aal.txt": "1 Left-Genu 2001\n17 Right-Body 2002\n",
    "plain.csv": "1,Left-Genu\n17,Right-Body\n",
    "reversed.csv": "Left-Genu,1\nRight-Body,17\n",
    "german.csv": 'Nr;Gebiet\r\n1;"Left-Genu"\r\n;\r\n17;Right-Body\r\n',
    "from_r.csv": '"","Label","Region"\n"1",1,"Left-Genu"\n"2",17,"Right-Body"\n',
    "label_is_name.csv": "label,id\nLeft-Genu,1.0\nRight-Body,17.0\n",
    "classes.csv": "id,label,hemisphere,structure\n1,Left-Genu,L,cortex\n17,Right-Body,R,cortex\n",
    "neuromorphometrics.csv": "ROIid;ROIabbr;ROIname;ROIcolor\n1;G;Left-Genu;1 2 3\n17;B;Right-Body;1 2 3\n",
    "ROI_MNI_V4.txt": "LG\tLeft-Genu\t1\nRB\tRight-Body\t17\n",
    "aal.xml": "<atlas><header><type>Label</type></header><data><label><index>1</index><name>Left-Genu</name>"
    "</label><label><index>17</index><name>Right-Body</name></label></data></atlas>",
    "labels.xml": FSL.format("Label", 1, 17),
    "probabilities.xml": FSL.format("Probabilistic", 0, 16),
}


@pytest.mark.parametrize("name", TABLES)
def test_each_kind_gives_the_same_names(name, tmp_path):
    (tmp_path / name).write_text(TABLES[name])
    assert {label: text for label, text in read_lookup(tmp_path / name).items() if label} == NAMES


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("4 Area 4\n6 Area 6", ["Area 4", "Area 6"]),
        ('1,"Gyrus, left"\n2,3rd ventricle', ["Gyrus, left", "3rd ventricle"]),
        ("1 Area 4 1 2 3 0\n2 Insula 1 2 3 0", ["Area 4", "Insula"]),
        ("id,region,description\n1,lobe,a\n2,lobe,b\n3,lobe,c", ["a", "b", "c"]),
        ("index,name\n1,NA\n2,None", ["NA", "None"]),
    ],
)
def test_names_stay_whole(text, names, tmp_path):
    (tmp_path / "t.txt").write_text(text, "utf-16")
    assert list(read_lookup(tmp_path / "t.txt").values()) == names


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("t.csv", "0,1,genu\n1,17,body", "Put the titles index and name"),
        ("t.csv", "1,genu\n2,body\nx,splenium", "line 3"),
        ("t.csv", "index,name\n1,genu\n2.5,body", "line 3: the index '2.5'"),
        ("t.csv", '2,genu\n3,body\n"1,035",insula', "line 3"),
        ("t.txt", "genu\nbody", "names no label"),
        ("t.xml", "<atlas><data/></atlas>", "no FSL atlas"),
        ("t.xml", "<atlas>", "cannot be read"),
    ],
)
def test_a_doubtful_table_is_refused(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(dtxr.FileError, match=message):
        read_lookup(tmp_path / name)


def test_a_table_names_the_labels_that_the_image_has(head, maps, tmp_path):
    labels = maps.labels.where(maps.labels.isin([1, 2]), 0).drop_attrs(deep=False)
    (tmp_path / "t.csv").write_text("0,Unknown\n1,one\n2,two\n99,absent")
    table = maps.dti.region_stats(labels, "fa", names=tmp_path / "t.csv")
    assert table.label.values.tolist() == [1, 2] and table.name.values.tolist() == ["one", "two"]
    np.testing.assert_array_equal(table.fa, maps.dti.region_stats(labels, "fa").fa)
    steps = [
        "fit",
        "shape_measures",
        {"region_stats": {"labels": "labels", "names": str(tmp_path / "t.csv")}},
    ]
    assert dtxr.Recipe(steps)(head.assign(labels=labels)).name.values.tolist() == ["one", "two"]

    (tmp_path / "t.csv").write_text("0,one\n1,two")
    with pytest.warns(dtxr.DtxrWarning) as said:
        assert maps.dti.region_stats(labels, names=tmp_path / "t.csv").name.values.tolist() == ["two", "2"]
    assert "off by one" in str(said[0].message) and "no name for 1 of" in str(said[1].message)
    (tmp_path / "t.csv").write_text("5,five")
    with pytest.raises(dtxr.ParameterError, match="names none of"):
        maps.dti.region_stats(labels, names=tmp_path / "t.csv")

"""What counts as the same pipeline, here and on the workers."""

import functools
import importlib
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.cohort.identity import identify
from dtxr.cohort.own_code import forget
from tests.cohort.tools import cohort_of, put_scan, run, save_labels, value
from tests.support import ROOT

pytestmark = pytest.mark.slow


def identity_of(pipeline):
    return identify(pipeline).digest


PLAIN, CALL = "def k(): return §", "from lab import k\ndef f(ds): return k()"
#: A module, and a notebook's cell that uses it.
EDITS = {
    "helper": (PLAIN, CALL),
    "import inside": (PLAIN, "def f(ds):\n from lab import k\n return k()"),
    "package imported inside": (PLAIN, "def f(ds):\n import labs.more\n return labs.more.k()"),
    "module of a package": (PLAIN, "import labs.more\ndef f(ds): return labs.more.k()"),
    "module as a default": (PLAIN, "import lab\ndef f(ds, m=lab): return getattr(m, 'k')()"),
    "inherited": (
        "class A:\n def k(self): return §\nclass B(A):\n def __call__(s, ds): return s.k()",
        "import lab\nf = lab.B()",
    ),
    "module handed on": ("N = §", "import lab\ndef g(m): return m.N\ndef f(ds): return g(lab)"),
    "name in a variable": ("N = §", "import lab\nWHICH = 'N'\ndef f(ds): return getattr(lab, WHICH)"),
    "order of steps": ("k = dict(sorted({'a': 0, 'b': 0}.items(), reverse=§ > 1))", CALL),
    "named tuple": (
        "import typing\nclass T(typing.NamedTuple):\n n: int\n def m(s): return §\nk = T(0)",
        CALL,
    ),
    "default of a dict": ("import collections\nk = collections.defaultdict(lambda: §)", CALL),
    "static call": ("class k:\n @staticmethod\n def __call__(): return §", CALL),
    "function's attribute": ("def k(): return k.n\nk.n = §", CALL),
    "parameter's name": ("def k(a§): return 0", CALL),
    "tree": ("import xarray\nk = xarray.DataTree(xarray.Dataset(attrs={'n': §}))", CALL),
    "categories": (
        "import pandas as p\nk = p.Series(p.Categorical([5], sorted([5, 6], reverse=§ > 1)))",
        CALL,
    ),
    "set of members": ("import enum\nE = enum.Enum('E', 'a b c d e f')\nk = [set(E), §]", CALL),
    "accessor": (
        "import xarray\nclass A:\n def k(s): return §\n"
        "if hasattr(xarray.Dataset, 'own'): del xarray.Dataset.own\n"
        "xarray.register_dataset_accessor('own')(A)",
        "import lab\ndef f(ds): return ds.own.k()",
    ),
    "static method": ("class k:\n @staticmethod\n def m(): return §", CALL),
    "class method": ("class k:\n @classmethod\n def m(cls): return §", CALL),
    "property": ("class k:\n @property\n def m(self): return §", CALL),
    "cached property": (
        "import functools\nclass k:\n @functools.cached_property\n def m(self): return §",
        CALL,
    ),
    "list in a class": ("", "class C:\n shells = [0, §]\ndef f(ds): return C.shells"),
    "dataclass": (
        "import dataclasses\n@dataclasses.dataclass(slots=True)\nclass C:\n n: int\nk = C(§)",
        CALL,
    ),
    "enum": ("import enum\nclass k(enum.Enum):\n A = §", CALL),
    "abstract class": ("import abc\nclass k(abc.ABC):\n n = §", CALL),
    "cache": ("import functools\n@functools.cache\n" + PLAIN, CALL),
    "context manager": ("import contextlib\n@contextlib.contextmanager\ndef k(): yield §", CALL),
    "numba": ("import numba\n@numba.njit\n" + PLAIN, CALL),
    "vectorize": ("import numpy\ndef g(x): return §\nk = numpy.vectorize(g)", CALL),
    "namespace": (
        "import types, threading\ndef g(): return §\nk = types.SimpleNamespace(g=g, l=threading.Lock())",
        CALL,
    ),
    "recursion": ("def k(): return g()\ndef g(): return k() + §", CALL),
    "middle of an array": ("import numpy\nk = numpy.zeros(5000)\nk[2500] = §", CALL),
    "table": ("import pandas\nk = pandas.DataFrame({'a': ['x', 'y§'], 'b': 1.0})", CALL),
    "lazy map": ("import xarray\nk = xarray.DataArray([0, 0]).chunk(1) + §", CALL),
    "recipe": ("import dtxr\nk = dtxr.Recipe(['fit', {'smooth': §}])", CALL),
}


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Writes the module ``lab``, which is ``labs.more`` too."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "labs").mkdir()

    def write(text, reload=True):
        for file in ("lab.py", "labs/more.py"):
            (tmp_path / file).write_text(text)
        forget(["lab", "labs", "labs.more"] if reload else [])

    yield write
    if hasattr(xr.Dataset, "own"):
        del xr.Dataset.own
    forget(["lab", "labs", "labs.more"])


def defined(text, file="cell-1"):
    exec(compile(text, file, "exec"), names := {"__name__": "__main__"})
    return names["f"]


@pytest.mark.parametrize("case", EDITS)
def test_an_edit_of_anything_that_a_function_reaches_is_seen_and_a_comment_is_not(case, lab):
    def identity(number, before=""):
        module, cell = (before + text.replace("§", str(number)) for text in EDITS[case])
        lab(module, reload="inside" not in case)
        return identity_of(defined(cell))

    assert identity(1) == identity(1, "# a comment\n\n") != identity(20)


def test_an_identity_is_the_same_in_every_process(tmp_path):
    for n, (module, _) in enumerate(EDITS.values()):
        (tmp_path / f"m{n}.py").write_text(module.replace("§", "1") + "\nS = {'a', 'b', 'c'}")
    code = "".join(f"import m{n}\n" for n in range(len(EDITS)))
    code += f"def f(): return {', '.join(f'm{n}' for n in range(len(EDITS)))}, m0.k, m0.S, m0.B\n"
    code += "from dtxr.cohort.identity import identify\nprint(identify(f).digest)"
    (tmp_path / "main.py").write_text(code)
    assert len({subprocess.check_output([sys.executable, tmp_path / "main.py"], cwd=ROOT) for _ in "ab"}) == 1


def test_a_functions_identity_is_its_code_and_values_not_its_place():
    text = "import numpy as np\nS = np.array([1, 2])\ndef g(ds): return ds.smooth(S, 'a')\n"
    text += "f = lambda ds, m={'x', 'y'}: g(ds)"
    assert identity_of(defined(text)) == identity_of(defined("\n\n" + text, "cell-2"))
    changes = [("", ""), ("[1, 2]", "[1, 3]"), ("'a'", "'b'"), ("smooth", "fit"), ("'y'", "'z'")]
    assert len({identity_of(defined(text.replace(*change))) for change in changes}) == 5
    assert len({identity_of(functools.partial(dtxr.fit, method=method)) for method in ("ols", "wls")}) == 2


def test_a_variable_that_only_shares_an_attributes_name_is_no_part_of_it():
    assert len({identity_of(defined(f"{more}\ndef f(ds): return ds.fa")) for more in ("", "fa = 1")}) == 1


def test_a_file_that_a_cached_helper_opens_counts_for_every_scan(lab, tmp_path):
    cohort, store, atlas = cohort_of(tmp_path, a=1, b=1), tmp_path / "s.zarr", str(tmp_path / "atlas.nii")
    lab(
        MODULE.format(factor="k()", more=f"import dtxr\nATLAS = {atlas!r}")
        .replace("§", "0")
        .replace("CALLS.append(1)", "")
        .replace("return FACTOR", "return dtxr.open_image(ATLAS).values.max()")
    )
    for number in (2, 7):
        put_scan(atlas, number)
        assert (
            run(cohort, importlib.import_module("lab").pipeline, store) == "dd"
            and value(store, "b") == number
        )


def test_a_recipe_is_known_by_the_values_of_its_arrays_wherever_they_came_from(maps, tmp_path):
    def identity(labels):
        return identity_of(dtxr.Recipe(["fit", "shape_measures", {"region_stats": {"labels": labels}}]))

    labels = xr.ones_like(maps.fa, np.int32).compute()
    changed = labels.copy()
    changed[10, 10, 10] = 2
    for name in ("one.nii", "copy.nii"):
        save_labels(labels, tmp_path / name)
    assert identity(labels) != identity(changed)
    assert identity(str(tmp_path / "one.nii")) == identity(str(tmp_path / "copy.nii"))


MODULE = """
import functools, time
FACTOR, CALLS = §, []
{more}
@functools.cache
def k(): return FACTOR
def pipeline(ds):
    CALLS.append(1)
    return (ds.dwi.isel(volume=0, drop=True) * {factor}).rename("v")
"""


@pytest.fixture
def on_workers(lab, client, tmp_path):
    """Runs a function on workers that have imported the module since they first ran it."""
    cohort, store = cohort_of(tmp_path, a=1, b=1, c=1, d=1), tmp_path / "s.zarr"
    client.run(
        lambda folder: (sys.path.insert(0, folder), setattr(sys, "dont_write_bytecode", True)), str(tmp_path)
    )

    def values(function, **options):
        client.run(lambda: importlib.invalidate_caches() or (__import__("lab") and None))
        results = cohort.run(function, store, client=client, progress=False, **options)
        return set(results.error) - {""} or {value(store, name) for name in "abcd"}

    yield values
    client.run(lambda folder: (sys.path.remove(folder), forget(["lab"])), str(tmp_path))


@pytest.mark.parametrize(
    ("factor", "more"),
    [("k()", ""), ("k() * bool(OWN)", "import threading\nOWN = time.time(), threading.Lock()")],
)
def test_workers_run_the_code_and_values_that_the_run_was_started_with(lab, on_workers, factor, more):
    for number in (1, 20):
        lab(MODULE.format(factor=factor, more=more).replace("§", str(number)))
        module = importlib.import_module("lab")
        assert on_workers(module.pipeline) == {number}
    if more:
        module.FACTOR = 5
        assert on_workers(module.pipeline) == {5}


def test_a_worker_that_cannot_have_the_same_code_fails_the_scan(lab, on_workers):
    lab(PLAIN.replace("§", "1"))
    importlib.import_module("lab")
    lab(PLAIN.replace("§", "20"), reload=False)
    (error,) = on_workers(defined(EDITS["import inside"][1]))
    assert "copy of lab is not the one" in error


def test_the_tasks_of_a_spread_scan_run_the_edited_code(lab, on_workers):
    text = "def g(block): return block * §\n"
    text += "def pipeline(ds):\n v = ds.dwi.isel(volume=0, drop=True).rename('v')\n"
    for number in (1, 20):
        lab(text.replace("§", str(number)) + " return v.copy(data=v.data.map_blocks(g))")
        assert on_workers(importlib.import_module("lab").pipeline, spread=True) == {number}

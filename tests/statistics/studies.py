"""Simulated studies, for the tests and for the benchmark of false findings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from dtxr.model.grid import Grid


def people(sizes=(9, 11), seed=0):
    """Groups a, b, …, of which the later are older."""
    rng, number = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    return pd.DataFrame(
        {
            "group": np.array(list("abcdef"))[number],
            "age": 40 + 10 * number + rng.normal(0, 8, len(number)),
            "sex": rng.permutation(np.resize(["F", "M"], len(number))),
        },
        [f"s{n:04}" for n in range(len(number))],
    )


def visits(table, counts):
    """A row for each of each person's scans."""
    rows = table.loc[table.index.repeat(counts)].rename_axis("participant_id").reset_index()
    rows["visit"] = [f"v{n}" for n in rows.groupby("participant_id").cumcount()]
    return rows.set_axis(list(rows.participant_id + "_" + rows.visit))


def stack(values, table, dims=None, affine=None):
    """(subject, …) as fa, with the table's columns as coordinates."""
    dims = dims or {1: (), 2: ("label",), 4: ("z", "y", "x")}[values.ndim]
    coords = {"subject": list(table.index)} | {name: ("subject", np.array(table[name])) for name in table}
    if dims == ("z", "y", "x"):
        coords |= Grid(values.shape[1:], np.eye(4) if affine is None else affine).coords()
    return xr.Dataset({"fa": (("subject", *dims), values)}, coords)


def noise(rng, count, shape, sigma=1.0):
    """Smooth in space, with a variance of 1."""
    smooth = ndimage.gaussian_filter(
        rng.normal(size=(count, *shape)), (0, *[sigma] * len(shape)), mode="wrap"
    )
    return smooth / smooth.std()


def _aged(rng, table, shape):
    """Age has an effect in patches, and goes with the group."""
    slopes = 0.1 * noise(rng, 1, shape)
    return noise(rng, len(table), shape) + np.multiply.outer(table.age.to_numpy() - 45, slopes[0])


def _gapped(rng, table, shape):
    """Patches are missing, more of them in the first group; and so are single values."""
    values, first = _aged(rng, table, shape), (table.group == "a").to_numpy()
    values[(np.where(first, 0.8, 1.5) < noise(rng, len(table), shape).T).T] = np.nan
    return np.where(rng.random(values.shape) < 0.05, np.nan, values)


def _repeated(rng, table, shape):
    """People differ by twice as much as one person's scans do."""
    person = pd.factorize(table.participant_id)[0]
    return _gapped(rng, table, shape) + 2 * noise(rng, person.max() + 1, shape)[person]


def _drifting(rng, table, shape):
    """Each person changes at a rate of their own."""
    person, time = pd.factorize(table.participant_id)[0], table.time.to_numpy()
    return _repeated(rng, table, shape) + (noise(rng, person.max() + 1, shape)[person].T * time).T


def _unequal(rng, table, shape):
    """The small group varies three times as much."""
    return (noise(rng, len(table), shape).T * np.where(table.group == "a", 3, 1)).T


def _plain(rng, table, shape):
    return noise(rng, len(table), shape)


def _skewed(rng, table, shape):
    return np.exp(noise(rng, len(table), shape))


class Null(NamedTuple):
    """A design, and data in which its tested term has no effect."""

    table: Callable
    values: Callable
    formula: str
    options: dict
    dims: tuple = ("z", "y", "x")
    shape: tuple = (6, 7, 8)


def _two(seed):
    return people((12, 12), seed)


def _lopsided(seed):
    return people((10, 24), seed)


def _twice(seed):
    return visits(people((8, 10), seed), 2)


def _followed(seed):
    table = visits(people((10, 10), seed), np.random.default_rng(seed).integers(3, 6, 20))
    return table.assign(time=table.groupby("participant_id").cumcount())


def _uneven(seed):
    return visits(_two(seed), np.random.default_rng(seed).integers(1, 4, 24))


_GROUP, _BLOCKED = {"test": "group"}, {"blocks": "subject"}
NULLS = {
    "two groups, with a covariate that goes with them": Null(_two, _aged, "fa ~ group + age", _GROUP),
    "unequal groups, skewed values": Null(_lopsided, _skewed, "fa ~ group", _GROUP),
    "unequal groups, missing values": Null(_lopsided, _gapped, "fa ~ group + age + sex", _GROUP),
    "unequal variances": Null(_lopsided, _unequal, "fa ~ group + age", _GROUP | {"variance_by": "group"}),
    "three groups": Null(lambda seed: people((7, 9, 12), seed), _gapped, "fa ~ group + age", _GROUP),
    "a slope": Null(_two, _plain, "fa ~ age + group", {"test": "age"}),
    "an interaction": Null(_two, _aged, "fa ~ group * age", {"test": "group:age"}),
    "one sample": Null(_two, _plain, "fa ~ 1", {"test": "Intercept"}),
    "paired scans, missing values": Null(_twice, _repeated, "fa ~ visit", {"test": "visit"} | _BLOCKED),
    "change by group": Null(_twice, _repeated, "fa ~ group * visit", {"test": "group:visit"} | _BLOCKED),
    "slopes by group, which differ between people": Null(
        _followed, _drifting, "fa ~ group * time", {"test": "group:time"} | _BLOCKED
    ),
    "groups with one to three scans each": Null(_uneven, _repeated, "fa ~ group + age", _GROUP | _BLOCKED),
    "profiles": Null(_two, _gapped, "fa ~ group + age", _GROUP, ("bundle", "position"), (4, 60)),
    "connectomes": Null(_two, _gapped, "fa ~ group + age", _GROUP, ("source", "target"), (16, 16)),
}


def finds_anything(name, correction, seed):
    """In one null study. With 100 permutations, p ≤ 0.05 has a chance of exactly 5%; FDR needs finer p."""
    null = NULLS[name]
    table = null.table(seed)
    values = null.values(np.random.default_rng([seed, 1]), table, null.shape)
    if "source" in null.dims:
        values = values + values.swapaxes(1, 2)
    options = {"correction": correction, "permutations": 2000 if correction == "fdr" else 100}
    result = stack(values, table, null.dims).dti.glm(
        null.formula, **null.options, **options, random_seed=seed
    )
    return bool((result.p_corrected <= 0.05).any())

"""One response for all the scans of a cohort."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dtxr.cohort import cluster, fanout
from dtxr.cohort.flight import Failure
from dtxr.cohort.progress import Progress
from dtxr.cohort.scan import Scan
from dtxr.model.errors import CohortError, collecting, warn
from dtxr.ops.fibers.response import as_response, response_of
from dtxr.ops.mask import auto_mask


def mean_response(
    scans: Sequence[Scan], shell: float | None, client: Any, workers: int | None, progress: bool
) -> xr.DataArray:
    """See `Cohort.response`."""
    with Progress(progress) as bar, cluster.connected(client, workers, scans) as (client, threads):
        bar.start(len(scans), "response: ")
        results = {}
        for scan, result in fanout.each(client, threads, _of_scan, scans, shell):
            bar.advance("failed" if isinstance(result, Failure) else "done")
            results[scan.name] = result
    failed = {name: r.why for name, r in sorted(results.items()) if isinstance(r, Failure)}
    found = {name: r for name, r in sorted(results.items()) if name not in failed}
    if not found:
        raise CohortError(f"No scan gave a response. The first, {min(failed)}: {failed[min(failed)]}")
    shells = {name: response.attrs["shell"] for name, response in found.items()}
    low, high = min(shells, key=shells.__getitem__), max(shells, key=shells.__getitem__)
    if shells[high] > 1.1 * shells[low]:
        raise CohortError(
            f"A response belongs to one shell, but that of {low} is at b={shells[low]:.0f} and that of "
            f"{high} at b={shells[high]:.0f}. Pass a shell= that all scans have, or take each protocol by "
            "itself."
        )
    for name, why in failed.items():
        warn(f"{name} is left out of the response: {why}")
    mean = np.mean([response.values for response in found.values()], axis=0)
    return as_response(mean, float(np.median(list(shells.values())))).assign_attrs(scans=list(found))


def _of_scan(scan: Scan, shell: float | None) -> xr.DataArray | Failure:
    ds = auto_mask(scan.open(), replace=False)
    ds = ds.assign(mask=ds["mask"].compute())
    with collecting() as doubts:
        response = response_of(ds, shell).compute(
            scheduler="synchronous"
        )  # a thread collects its own warnings
    return Failure(str(doubts[0])) if doubts else response

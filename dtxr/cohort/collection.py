"""The cohort as users hold it."""

import html
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self, overload

import numpy as np
import pandas as pd
import xarray as xr

from dtxr.cohort.pipelines import Pipeline, PipelineLike, as_pipeline
from dtxr.cohort.scan import Scan, StoredScan, group_of
from dtxr.cohort.stored import as_they_stand
from dtxr.cohort.templates.normalizing import Normalizing
from dtxr.io.columns import aside, table_of
from dtxr.io.files import PathLike
from dtxr.io.formats import is_image
from dtxr.io.responses import write_response
from dtxr.io.store.node import Node
from dtxr.model import checks
from dtxr.model.errors import CohortError, StoreError


class Cohort:
    """The scans of a study. Get one from `open_bids` or `open_cohort`.

    Iterate over it for each `Scan`. Index it by name or position for one scan; or by a slice, a list of
    names or a condition on `scans` for a smaller cohort.
    """

    def __init__(self, scans: Iterable[Scan]) -> None:
        self._scans = list(scans)
        if not self._scans:
            raise CohortError("The cohort has no scan.")
        self._by_name = {scan.name: scan for scan in self._scans}
        self._everyone: Sequence[str] = tuple(self._by_name)
        seen: dict[str, Scan] = {}
        for scan in self._scans:
            if not scan.name:
                raise CohortError(f"{scan.path} has no name.")
            other = seen.setdefault(group_of(scan.name).casefold(), scan)  # as some file systems see it
            if other is not scan:
                raise CohortError(
                    f"Two scans are called {scan.name!r}: {other.path} and {scan.path}. "
                    "Give each its own name, in a manifest's column 'name'."
                )

    def _among(self, everyone: Sequence[str]) -> Self:
        """As a part of an input that has these names. A run does not miss the rest in its store."""
        self._everyone = everyone
        return self

    def __len__(self) -> int:
        return len(self._scans)

    def __iter__(self) -> Iterator[Scan]:
        return iter(self._scans)

    @overload
    def __getitem__(self, key: str | int) -> Scan: ...
    @overload
    def __getitem__(self, key: "slice | list[Any] | pd.Series[bool]") -> "Cohort": ...
    def __getitem__(self, key: Any) -> "Scan | Cohort":
        if isinstance(key, str):
            return self._by_name[key if key in self._by_name else checks.choice("scan", key, self._by_name)]
        if isinstance(key, int | np.integer):
            return self._scans[key]
        if isinstance(key, list) and all(isinstance(name, str) and name in self._by_name for name in key):
            return Cohort(map(self._by_name.__getitem__, key))._among(self._everyone)
        chosen = self._scans[key] if isinstance(key, slice) else pd.Series(self._by_name)[key]
        return Cohort(chosen)._among(self._everyone)

    @property
    def scans(self) -> pd.DataFrame:
        """A row per scan, by name: its files, and all else that is known of it."""
        files = {scan.name: {"dwi": scan.path, **scan.files} for scan in self}
        taken = {kind for own in files.values() for kind in own}
        return table_of(
            {s.name: aside(s.info, taken) | {k: str(file) for k, file in files[s.name].items()} for s in self}
        )

    def run(
        self,
        pipeline: PipelineLike,
        store: PathLike,
        *,
        client: Any = None,
        workers: int | None = None,
        overwrite: bool = False,
        spread: bool | None = None,
        progress: bool = True,
        storage_options: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Process every scan on a Dask cluster, into one Zarr hierarchy with a group per scan.

        Each scan is one task, so its voxels stay on one worker. A scan that fails is recorded and the
        rest go on. A scan whose contents and pipeline are unchanged since the last run is skipped. A result
        that another displaces is kept: see `list_kept`. Several runs may write to one store at once.

        Parameters
        ----------
        pipeline
            A `Recipe`, its file or its name; or a function of the opened scan. If that has a second
            parameter without a default, it gets the `Scan`, with its ``name`` and its row as ``info``. It
            returns a Dataset, a Tractogram, a Transform, or a dict of them, where ``"maps"`` is stored as the
            scan's group and the others as groups inside it.
        store
            A local path or an fsspec URL, which the workers and this process all reach.
        client
            A ``distributed.Client`` or a scheduler's address. By default the current client; if there is
            none, a local cluster is started and sized to the cores and memory.
        workers
            The number of worker processes in that local cluster.
        overwrite
            Redo the scans that are up to date, too, and do not keep the results that it replaces.
        spread
            Take one scan after another, each chunk by chunk over the whole cluster. By default that is
            done when the scans are large (over 1 GiB) and fewer than the workers.
        progress
            Show a progress bar, and a line of totals.
        storage_options
            For fsspec, such as credentials.

        Returns
        -------
        pandas.DataFrame
            A row per scan: its ``status`` (done, skipped or failed), ``seconds``, ``error`` and ``warnings``.
        """
        root = self._output(store, storage_options)
        return self._run(
            as_pipeline(pipeline, self._scans), root, client, workers, overwrite, spread, progress
        )

    def template(
        self,
        *,
        spacing: float | None = None,
        rounds: int = 3,
        client: Any = None,
        workers: int | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Build the group's mean tensors, in its mean shape, size and pose, on a Dask cluster.

        It starts from the mean of the centred scans. In each round every scan is registered to the template,
        and their mean is moved by the inverse of the mean map (Guimond et al. 2000; Zhang et al. 2007). The
        result does not depend on the scans' order, and memory not on their number. A scan that fails or
        registers poorly is left out, with a warning. Raw scans are masked and fitted in every round, so a
        store of tensors is quicker.

        Parameters
        ----------
        spacing
            The voxel size in mm. By default the scans' median.
        rounds
            How many nonlinear rounds follow the rigid and the affine one.
        client, workers, progress
            As for `run`.

        Returns
        -------
        xarray.Dataset
            In memory: ``tensor``, ``mask`` and the usual measures, with the brain's centre near the origin.
            ``attrs["scans"]`` names the scans that it was made of.
        """
        from dtxr.cohort.templates import building  # distributed takes a while to import

        return building.build(
            self._scans,
            spacing=None if spacing is None else checks.positive("spacing", spacing),
            rounds=checks.integer("rounds", rounds, 0, 100),
            client=client,
            workers=None if workers is None else checks.integer("workers", workers, 1),
            progress=checks.flag("progress", progress),
        )

    def response(
        self,
        path: PathLike | None = None,
        *,
        shell: float | None = None,
        client: Any = None,
        workers: int | None = None,
        progress: bool = True,
    ) -> xr.DataArray:
        """Find each scan's response for ``odf(method="csd")`` on a Dask cluster, and give their mean.

        With one response, the ODFs of all scans have one scale. Each is relative to its scan's S0, so the
        scanner's gain does not matter. A scan that fails or whose response is doubtful is left out, with a
        warning.

        Parameters
        ----------
        path
            Also write it to this text file, which a recipe can name.
        shell
            As for ``odf``. All scans must have it.
        client, workers, progress
            As for `run`.

        Returns
        -------
        xarray.DataArray
            In memory, to pass as ``response``. ``attrs["scans"]`` names the scans that it was made of.
        """
        from dtxr.cohort.response import mean_response  # distributed takes a while to import

        mean = mean_response(
            self._scans,
            None if shell is None else checks.positive("shell", shell),
            client,
            None if workers is None else checks.integer("workers", workers, 1),
            checks.flag("progress", progress),
        )
        if path is not None:
            write_response(mean, path)
        return mean

    def normalize(
        self,
        template: xr.Dataset | xr.DataArray | PathLike,
        store: PathLike,
        *,
        model: Literal["rigid", "affine", "nonlinear"] = "nonlinear",
        using: str | None = None,
        spacing: float | None = None,
        client: Any = None,
        workers: int | None = None,
        overwrite: bool = False,
        spread: bool | None = None,
        progress: bool = True,
        storage_options: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Bring every scan's maps to a template, into a store that `stack_scans` can join.

        This is a `run`, with its rules for reruns and faults. Each scan's group gets the maps with their
        ``jacobian``, and a group ``transform`` for `open_transform`. The table gets ``registration_quality``.
        Raw scans are masked and fitted first, and stored maps without tensors are registered by their FA.

        Parameters
        ----------
        template
            A dataset as from `template`, a map, an image file or a store. Only its contents count.
        store
            As for `run`. It keeps a copy of the template, which the workers and the report read.
        model, using
            As for ``.dti.register``. For an anatomical template, pass ``using="s0"``.
        spacing
            The results' voxel size in mm. By default they lie on the template's grid.
        client, workers, overwrite, spread, progress, storage_options
            As for `run`.

        Returns
        -------
        pandas.DataFrame
            As from `run`.
        """
        root = self._output(store, storage_options)
        pipeline = Normalizing.of(template, root, model, using, spacing)
        return self._run(pipeline, root, client, workers, overwrite, spread, progress)

    def _output(self, store: PathLike, options: Mapping[str, Any] | None) -> Node:
        root = Node.at(store, None, options)
        if is_image(root.root) and Path(root.root).is_file():
            raise StoreError(
                f"{root} is an image, but it stands where the store to write is expected. A template goes "
                "before the store in normalize(template, store), and after --template in a command."
            )
        if any(isinstance(scan, StoredScan) and scan.node.root == root.root for scan in self):
            raise StoreError(f"{root} is this cohort's input. Give the next stage a store of its own.")
        return root

    def _run(
        self,
        pipeline: Pipeline,
        root: Node,
        client: Any,
        workers: int | None,
        overwrite: bool,
        spread: bool | None,
        progress: bool,
    ) -> pd.DataFrame:
        from dtxr.cohort import driver  # distributed takes a while to import

        return driver.run(
            as_they_stand(self._scans),
            pipeline,
            root,
            everyone=self._everyone,
            client=client,
            workers=None if workers is None else checks.integer("workers", workers, 1),
            overwrite=checks.flag("overwrite", overwrite),
            spread=None if spread is None else checks.flag("spread", spread),
            progress=checks.flag("progress", progress),
        )

    def __repr__(self) -> str:
        return f"<dtxr.Cohort of {len(self):,} scan(s)>\n{self.scans.to_string(max_rows=10, max_colwidth=40)}"

    def _repr_html_(self) -> str:
        title = html.escape(f"dtxr.Cohort of {len(self):,} scan(s)")
        return f"<div><b>{title}</b>{self.scans.to_html(max_rows=10, na_rep='', border=0)}</div>"

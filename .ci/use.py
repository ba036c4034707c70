"""The README's code and ordinary work, which .ci/use runs after `dtxr demo`."""

import re
from importlib.util import find_spec
from pathlib import Path

import xarray as xr
from matplotlib import pyplot

import dtxr

assert Path(dtxr.__file__).with_name("py.typed").exists()
assert "dwi" in xr.open_dataset("demo/dwi.nii.gz", engine="dtxr")

dtxr.phantom_study("study", n_subjects=6, spacing=5)
dtxr.save_dwi(dtxr.open_dwi("study/sub-01/dwi/sub-01_dwi.nii.gz"), "sub-01_dwi.nii.gz")

readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
for code in re.findall(r"^```python\n(.*?)^```", readme, re.MULTILINE | re.DOTALL):
    exec(code, {})

ds = dtxr.open_dwi("sub-01_dwi.nii.gz")
clean = ds.dti.denoise().dti.unring().dti.correct().dti.auto_mask().persist()
clean.dti.report("clean.html")
maps = clean.dti.fit().dti.shape_measures().compute()
maps.dti.export("exported", convention="nrrd")
assert dtxr.open_tensor(next(Path("exported").glob("*tensor*"))).tensor.compute().shape == maps.tensor.shape

fibers = clean.dti.odf().dti.peaks().persist()
tracts = fibers.dti.track(method="peaks", min_length=20).sample(maps.fa).compute()
tracts.save("tracts.trx")
assert len(dtxr.open_tracts("tracts.trx")) == len(tracts) > 100

template, atlas = "study/derivatives/template/FA.nii.gz", "study/derivatives/template/labels.nii.gz"
transform = maps.dti.register(template)
transform.to_zarr("transform.zarr")
labels = dtxr.open_image(atlas).dti.warp(transform.inverse)
dtxr.save_table(maps.dti.region_stats(labels, "fa").to_dataframe(), "regions.csv")

views = (
    maps.dti.plot.slices,
    maps.dti.plot.mosaic,
    maps.dti.plot.glyphs,
    fibers.sel(x=slice(0, 50), y=slice(-25, 25)).dti.plot.odfs,
    fibers.dti.plot.peaks,
    tracts.plot,
    tracts.connectome(labels).dti.plot.connectome,
    lambda: maps.dti.warp(transform).dti.plot.edges(template),
)
for view in views:
    view()
    pyplot.savefig("view.png")
    pyplot.close("all")
if find_spec("plotly"):
    maps.dti.plot.isosurface("cl", 0.5, figure=tracts.plot3d("fa", max_lines=100)).write_html("scene.html")

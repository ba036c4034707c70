# dtxr run atlas study/ study.zarr --template FA.nii.gz --atlas labels.nii.gz [--names table.tsv]
# In Python: dtxr.Recipe("atlas", template=..., atlas=...). The atlas must lie in the template's space.
description: Maps, an atlas brought from a template's space to each scan, and statistics by region.
steps:
  - auto_mask: {replace: false}
  - fit?                         # a store of maps keeps its tensors
  - shape_measures: [fa, md, ad, rd]
  - branch:
      transform: [register: "{template}"]
  - atlas:                       # adds `labels`; the maps are not interpolated
      labels: "{atlas}"
      names: "{names?}"
      transform: transform       # the branch above
  - branch:
      regions:
        - region_stats: {labels: labels, maps: [fa, md, ad, rd]}

# Each scan needs a label image on its own grid: for sub-01_dwi.nii.gz, sub-01_dwi_labels.nii.gz beside it.
# To take it from a manifest's column instead, copy this file and write that column's name, as in "{labels}".
description: Maps, statistics by region, and a matrix of streamline counts, lengths and FA.
steps:
  - auto_mask: {replace: false}
  - fit
  - shape_measures: [fa, md]
  - branch:
      regions:
        - region_stats: {labels: "{folder}/{stem}_labels.nii.gz", maps: [fa, md]}
      connectome:                # only the end of a line is stored, so the streamlines are not
        - track: {seeds_per_voxel: 8, min_length: 10}
        - connectome:
            labels: "{folder}/{stem}_labels.nii.gz"
            maps: fa             # a variable of the maps that were tracked
            radius: 4            # mm by which a streamline may stop short of a region

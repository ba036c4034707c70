description: Maps that withstand dropped slices and spikes, with what is needed to judge the scan.
steps:
  - select_shells: {max_b: 2000}  # the tensor model fails at higher b
  - auto_mask: {replace: false}
  - check_gradients               # a scan whose table is flipped or swapped fails here
  - fit:
      method: restore             # rejects outliers voxel by voxel, and counts them
      positive: true              # no negative eigenvalues
      residuals: true             # of the samples that were kept; `outliers` shows a dropped slice
  - shape_measures: [fa, md, ad, rd]
  - colors

description: Tensors and the usual maps, by weighted least squares.
steps:
  - auto_mask: {replace: false}  # a mask from BIDS or the manifest is kept
  - fit: {method: wls}
  - shape_measures               # cl, cp, cs, ca, fa, ra, md, ad, rd

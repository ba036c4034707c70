# Each scan finds its own response, unless one is given for all: write it with Cohort.response("response.txt"),
# and pass --response response.txt. For probabilistic tracking, copy this file and write "method: odf".
description: Fibre ODFs by spherical deconvolution, their peaks, tensors, and streamlines that pass crossings.
steps:
  - check_gradients      # a scan whose table is flipped or swapped fails here
  - auto_mask: {replace: false}
  - odf: {method: csd, response: "{response?}", keep_signal: true}
  - peaks
  - fit: {max_b: auto}   # the shells that suit a tensor; reports and registration use it
  - shape_measures
  - branch:
      tracts:
        - track: {method: peaks, min_length: 10}

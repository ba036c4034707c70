# Each scan finds its own response, unless one is given for all: write it with Cohort.response("response.txt"),
# and pass --response response.txt. For probabilistic tracking, copy this file and write "method: odf".
description: Fibre ODFs by spherical deconvolution, their peaks, and streamlines that pass crossings.
steps:
  - auto_mask: {replace: false}
  - branch:
      tensors: [select_shells: {max_b: auto}, fit, shape_measures]
  - odf: {method: csd, response: "{response?}"}
  - peaks
  - branch:
      tracts:
        - track: {method: peaks, min_length: 10}

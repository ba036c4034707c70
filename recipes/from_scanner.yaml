description: From the scanner's images to clean ones and their maps, as far as the scan's files allow.
steps:
  - check_gradients               # a scan whose table is flipped or swapped fails here
  - denoise?                      # with "?", what a scan does not allow is left out and recorded
  - unring?
  - correct?:                     # motion, eddy currents and lost slices; with either file, distortion too
      reverse: "{reverse?}"
      fieldmap: "{fieldmap?}"
  - auto_mask: {replace: false}
  - branch:
      clean: [keep: [dwi, mask]]  # with its turned gradients
  - select_shells: {max_b: auto}  # those that suit a tensor
  - fit
  - shape_measures

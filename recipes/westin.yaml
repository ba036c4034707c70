description: Shape measures before and after smoothing, macrostructure, and max-shape tracking (Westin et al. 2002).
steps:
  - auto_mask: {replace: false}
  - fit: {method: dual}    # the dual tensor basis
  - shape_measures
  - macrostructure         # the lattice index and its kin
  - branch:                # each branch starts from here, and is stored under its name
      smoothed:
        - smooth: {sigma: 2.0}
        - shape_measures: [cl, cp, cs, ca]
      tracts:
        - track:
            method: projection
            eigenvalue_map: max_shape
            min_fa: 0.15   # lower than usual, so that lines pass through crossings
            min_length: 20

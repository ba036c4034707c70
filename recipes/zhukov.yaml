description: Trace-normalised shape measures and moving-least-squares tracking (Zhukov and Barr 2002).
steps:
  - auto_mask: {replace: false}
  - fit
  - shape_measures: {measures: [cl, cp, cs, fa], normalization: trace}
  - branch:
      tracts:
        - track:
            method: mls
            order: 1             # of the polynomial fitted in the window
            integrator: euler
            min_fa: 0            # stop on cl alone,
            min_cl: 0.1
            normalization: trace # as the paper defines it
            n_seeds: 10000       # at random in the white matter
            min_length: 20

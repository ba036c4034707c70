"""Crossing fibres: from the signal to orientation distributions and to fibre directions."""

"""Streamline tracking: one driver, with a sampler and a direction rule plugged in.

A *sampler* says what the tensor is at a point (`samplers`, `mls`, `bootstrap`); a *rule* turns that
tensor and the incoming direction into the outgoing one (`rules`). Each is a named tuple of its constants,
and the driver is compiled for the pair that it is given.
"""

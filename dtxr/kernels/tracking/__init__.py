"""Streamline tracking: one `driver`, with a guide plugged in.

The driver knows no model. A *guide* says how a streamline starts, which way it goes and when it stops. Each
is a named tuple of its constants and its scratch, and the driver is compiled for the one that it is given.

The guide of `tensors` has two parts of its own. A *sampler* says what the tensor is at a point (`samplers`,
`mls`, `bootstrap`); a *rule* turns that tensor and the incoming direction into the outgoing one (`rules`).
"""

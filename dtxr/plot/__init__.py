"""Pictures. `sections` cuts the data and `canvas` holds the conventions; the other modules are the views.

The subject's left is on the left. A view of one panel returns its axes, and one of several its figure.
"""

"""One line that says what a long call is doing, and how far it is.

The `faces` make each public call an `activity`. Its share done comes from a `Count` that the call keeps, from
a `meter` in its graph, or from Dask's `tasks`. `line` words it, and one of the `screens` shows it.
`notice` says that kernels are being compiled.
"""

from dtxr.model.progress.activity import counting, doing, step
from dtxr.model.progress.faces import ShownCollection, shown, shown_methods
from dtxr.model.progress.line import Count
from dtxr.model.progress.meter import Meter

__all__ = ["Count", "Meter", "ShownCollection", "counting", "doing", "shown", "shown_methods", "step"]

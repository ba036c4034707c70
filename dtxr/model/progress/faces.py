"""Functions, methods and Dask collections that show their progress."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, Self, TypeVar

from dask.base import DaskMethodsMixin

from dtxr.model.progress import notice, tasks
from dtxr.model.progress.activity import doing

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T", bound=type)


def shown(func: Callable[P, R], what: str | None = None) -> Callable[P, R]:
    """*func*, which shows *what* or else its name if it takes long."""

    @functools.wraps(func)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with doing(what or func.__name__) as activity:
            if activity.screen is not None and activity.screen.is_live:
                notice.listen(tasks.current_client())
            return func(*args, **kwargs)

    return call


def shown_methods(prefix: str = "") -> Callable[[T], T]:
    """Make each public method of a class `shown`, by its name after the *prefix*."""

    def decorate(cls: T) -> T:
        for name, value in list(vars(cls).items()):
            if inspect.isfunction(value) and not name.startswith("_"):
                setattr(cls, name, shown(value, prefix + name))
        return cls

    return decorate


class ShownCollection(DaskMethodsMixin):
    def persist(self, **kwargs: Any) -> Self:
        """Compute it, and keep it as a Dask collection. Keyword arguments go to ``dask.persist``."""
        with doing(f"{type(self).__name__}.persist"):
            return super().persist(**kwargs)

"""Who does the pieces of a picture."""

from collections.abc import Callable, Iterable
from typing import Protocol


class Share(Protocol):
    """Like `map`, but by several threads or ranks. All those ranks make the same calls, and each gets all results."""

    def __call__[T, R](self, work: Callable[[T], R], tasks: Iterable[T], /) -> list[R]: ...


def alone[T, R](work: Callable[[T], R], tasks: Iterable[T], /) -> list[R]:
    return list(map(work, tasks))

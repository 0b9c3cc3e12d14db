"""Setting a mesh up once for all the problems of a batch."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any

_Calls = deque[tuple[tuple[Any, ...], Any]]
_calls: ContextVar[dict[object, _Calls] | None] = ContextVar("calls", default=None)
_KEPT = 8  # calls of each function: enough for the levels of one mesh


@contextmanager
def reusing(calls: dict[object, Any]) -> Iterator[None]:
    """Within it, a `reusable` function gives its earlier result for the same arguments. They are kept in `calls`."""
    token = _calls.set(calls)
    try:
        yield
    finally:
        _calls.reset(token)


def reusable[*Arguments, R](function: Callable[[*Arguments], R]) -> Callable[[*Arguments], R]:
    """It may be collective, so its arguments must be such that all ranks agree on whether they are the same."""

    @wraps(function)
    def remembering(*arguments: *Arguments) -> R:
        if (calls := _calls.get()) is None:
            return function(*arguments)
        own = calls.setdefault(function, deque(maxlen=_KEPT))
        if (call := next((call for call in own if call[0] == arguments), None)) is None:
            own.append(call := (arguments, function(*arguments)))
        return call[1]  # type: ignore[no-any-return]

    return remembering


def first_like[T](value: T, *contents: object) -> T:
    """The earlier value that had these contents, so that what was made of it is found again."""
    return _holder(*contents).setdefault("value", value)  # type: ignore[no-any-return]


@reusable
def _holder(*_: object) -> dict[str, Any]:
    return {}

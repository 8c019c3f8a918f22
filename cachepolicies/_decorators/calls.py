"""The hit path: from a call, of a function or on an instance, to the cached value."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

from cachepolicies._build import COMPILED
from cachepolicies._decorators import awaiting
from cachepolicies._decorators.guard import BUSY
from cachepolicies._decorators.memo import KEYWORD_MARK, MISSING, NO_INSTANCE, Memo
from cachepolicies._decorators.request import PendingCall, refuse_unhashable

# Under these names they are C variables when compiled.
_COMPILED = COMPILED
_MARK = KEYWORD_MARK
_MISSING = MISSING

_read = vars(Memo)["read"]  # as a Python object, which the compiled `Memo.read` is not

_ATTRIBUTE = "_cachepolicies_memos"
_beside: dict[int, Memos] = {}


def find(memo: Memo, instance: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Any:
    """The cached value, or else a `PendingCall` that will get it."""
    if _COMPILED and memo.plain and kwargs is None and len(args) == 1:
        value = _by_shortcut(memo, args[0])  # type: ignore[name-defined]  # noqa: F821
        if value is not _MISSING:
            return value
    guard = memo.guard if memo.cache_of is None else memo.guard_for(instance)
    key = args if kwargs is None and memo.keyed_by_args else memo.key_of(instance, args, kwargs)
    if memo.lock is not None:
        return PendingCall(memo, guard, key, instance, args, kwargs, False)
    try:
        if _COMPILED and begin_read(guard):  # type: ignore[name-defined]  # noqa: F821
            try:
                if memo.plain and guard.reads_core:
                    value = _by_key(memo, guard, key)  # type: ignore[name-defined]  # noqa: F821
                else:
                    value = memo.read(guard, key, False)
            finally:
                end_read(guard)  # type: ignore[name-defined]  # noqa: F821
        else:
            value = guard.run(None, _read, (memo, guard, key, False))
            if value is BUSY:
                return PendingCall(memo, None, key, instance, args, kwargs, False)
    except TypeError:
        _refuse_unhashable(memo, key, args, kwargs)
        raise
    if value is _MISSING:
        return PendingCall(memo, guard, key, instance, args, kwargs, True)
    return value


def _refuse_unhashable(memo: Memo, key: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> None:
    refuse_unhashable(memo.function, key, args, kwargs)


def _call_async(memo: Memo, instance: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Any:
    return awaiting.call(find, memo, instance, args, kwargs)


class Caller:
    """What is called in place of a function, or of one instance's method."""

    __slots__ = ("_instance", "_memo", "_method")

    def __init__(self, memo: Memo, instance: Any = NO_INSTANCE, method: Any = None) -> None:
        self._memo = memo
        self._instance = instance
        self._method = method
        if _COMPILED:
            _speed_up_caller(self)  # type: ignore[name-defined]  # noqa: F821

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if self._memo.is_async:
            return _call_async(self._memo, self._instance, args, kwargs or None)
        found = find(self._memo, self._instance, args, kwargs or None)
        return found.answer() if type(found) is PendingCall else found


class Binder:
    """What stands for a method in its class."""

    def __init__(self) -> None:
        if _COMPILED:
            _speed_up_binder(self)  # type: ignore[name-defined]  # noqa: F821


class Memos:
    """The memos of one instance. They know their owner, since `copy.copy` hands them to another."""

    def __init__(self, owner: Callable[[], Any]) -> None:
        self._owner = owner
        self.by_method: dict[Binder, Memo] = {}

    @staticmethod
    def inside(instance: Any) -> Memos:
        attributes = instance.__dict__
        memos = _memos_if_any(instance)
        if memos is not None:
            return memos
        try:
            fresh = Memos(weakref.ref(instance))
        except TypeError:
            fresh = Memos(lambda: instance)  # A subclass of tuple, say. The collector breaks this cycle.
        if attributes.setdefault(_ATTRIBUTE, fresh) is not fresh:
            memos = _memos_if_any(instance)  # Another thread's, or else a leftover from copying.
            if memos is not None:
                return memos
            attributes[_ATTRIBUTE] = fresh
        return fresh

    @staticmethod
    def beside(instance: Any) -> Memos:
        number = id(instance)
        return _beside.setdefault(number, Memos(weakref.ref(instance, lambda _: _beside.pop(number, None))))

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()  # A pickled or deep-copied instance starts afresh.


def _memos_if_any(instance: Any) -> Memos | None:
    attributes = getattr(instance, "__dict__", None)
    if type(attributes) is dict:
        own: dict[str, Any] = attributes
        found = own.get(_ATTRIBUTE)
    else:
        found = None if attributes is None else attributes.get(_ATTRIBUTE)
    if found is None:
        found = _beside.get(id(instance))
    if type(found) is not Memos:
        return None
    memos: Memos = found
    return memos if memos._owner() is instance else None

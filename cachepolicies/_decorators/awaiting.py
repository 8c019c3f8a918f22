"""Left uncompiled, since `inspect` and many frameworks recognise only Python's own coroutines."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any

from cachepolicies._decorators.memo import NO_INSTANCE, Memo
from cachepolicies._decorators.request import PendingCall

_Find = Callable[[Memo, Any, tuple[Any, ...], dict[str, Any] | None], Any]


async def call(find: _Find, memo: Memo, instance: Any, args: Any, kwargs: Any) -> Any:
    found = find(memo, instance, args, kwargs)
    return await found.answer_async() if type(found) is PendingCall else found


def coroutine_function(find: _Find, memo: Memo) -> Callable[..., Coroutine[Any, Any, Any]]:
    async def cached_call(*args: Any, **kwargs: Any) -> Any:
        found = find(memo, NO_INSTANCE, args, kwargs or None)
        return await found.answer_async() if type(found) is PendingCall else found

    return cached_call

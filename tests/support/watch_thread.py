"""`watch` in a thread of the test's own process, so that a test can wait until it has seen something."""

import asyncio
import threading

import uvloop

from cachepolicies_redis._commands.watch_answer import answer
from cachepolicies_redis._proxy.settings import Address, Settings
from cachepolicies_redis._watch.findings import kinds_of
from cachepolicies_redis._watch.service import Watch
from support.servers import eventually


class WatchThread:
    """`with WatchThread(server, cache_aside=("page:*",)) as watch`. The keywords are fields of `Settings`."""

    def __init__(self, upstream, **settings):
        if not isinstance(upstream, Address):
            upstream = Address(upstream.host, upstream.port)
        self._settings = Settings(upstream=upstream, **settings)
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    def inside(self, function):
        async def call():
            return function(self.watch)

        return self._run(call())

    def table(self):
        return self.inside(Watch.table)

    def figure(self, name):
        table = self.table()
        return (table["totals"] | table["watch"])[name]

    def await_figure(self, name, value):
        eventually(lambda: self.figure(name) >= value)

    def is_attached(self):
        return self._run(self.watch.why_not_ready()) is None

    def answer(self):
        self._run(self.watch.finish())
        return self.inside(lambda it: answer(it.table(), kinds_of(it.meter, it.habits), "redis://here", []))

    def __enter__(self):
        async def start():
            self.watch = Watch(self._settings)
            await self.watch.start()

        self._thread.start()
        try:
            self._run(start())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *details):
        self.inside(Watch.close)
        self._run(asyncio.sleep(0.01))  # for the cancelled tasks to end
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        assert not self.watch._runtime.counters.errors["internal"]

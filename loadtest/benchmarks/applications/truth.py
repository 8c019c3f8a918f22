"""What misses really cost an application, and what hits really spared it, by the visitor's clock alone.

Each view is repeated at once on two twins of the arm. The warm twin has already served the page. The cold
twin has just lost every key that the application's globs match.

    lost = this view - the warm twin's view
    spared = the cold twin's view - this view

The twins are arms of the same kind, so the price of a hop cancels out. The cold twin is emptied rather than
switched off: without a cache an application would skip its stores and repeat work within a page, and no hit
spares it either. Keys outside the globs stay, since nobody claims to have measured them. No difference is
clipped at zero, so noise cancels over many views and does not add up.
"""

from __future__ import annotations

from .application import Site, View
from .arms import Arm


class WarmTwin:
    def __init__(self, site: Site, arm: Arm) -> None:
        self._site, self._arm = site, arm
        self._served: set[int] = set()

    def view(self, page: int) -> View:
        if page not in self._served:
            self._served.add(page)
            self._site.view(page, self._arm.port)
        return self._site.view(page, self._arm.port)


class ColdTwin:
    def __init__(self, site: Site, arm: Arm) -> None:
        self._site, self._arm = site, arm
        # This stores the keys outside the globs, and opens a pool's connection.
        site.view(0, arm.port)

    def view(self, page: int) -> View:
        for glob in self._site.application.globs:
            if keys := self._arm.server.keys(glob):
                self._arm.server.delete(*keys)
        return self._site.view(page, self._arm.port)

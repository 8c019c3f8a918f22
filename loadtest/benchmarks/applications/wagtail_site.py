"""Wagtail from PyPI, on SQLite, with Django's page cache or with django-cacheops."""

from __future__ import annotations

import json
import shutil
import sys
from typing import Any

from .application import TEMPLATES, Application
from .content import Writer

_AUTHORS = 40
_SUBFOLDERS = {"models.py": "home", "article_page.html": "home/templates/home"}


class _Wagtail(Application):
    folder_name = "wagtail"
    views = 1_200
    memory = 2_200_000
    shares_a_process = True
    caching: str

    def set_up(self) -> None:
        self.run(sys.executable, "-m", "wagtail.bin.wagtail", "start", "project", ".")
        for template in (TEMPLATES / "wagtail").iterdir():
            name = template.name.removesuffix("-tpl")
            shutil.copy(template, self.folder / _SUBFOLDERS.get(name, "") / name)
        writer = Writer()
        content = {
            "authors": [{"name": writer.words(2), "about": writer.sentences(1)} for _ in range(_AUTHORS)],
            "articles": [self._article(writer) for _ in range(self.pages)],
        }
        (self.folder / "content.json").write_text(json.dumps(content), encoding="utf-8")
        for step in ("makemigrations home", "migrate"):
            self.run(*self._python("none"), "django", *step.split())
        self.run(*self._python("none"), "populate")

    def _article(self, writer: Writer) -> dict[str, Any]:
        """An article's length and its related pages vary independently, and so its size and its cost."""
        return {
            "title": writer.words(4).capitalize(),
            "body": "".join(f"<p>{writer.sentences(6)}</p>" for _ in range(writer.about(10, 100))),
            "author": writer.randrange(_AUTHORS),
            "related": writer.sample(range(self.pages), writer.about(7, 60)),
        }

    def _python(self, caching: str) -> list[str]:
        settings = [f"PYTHONPATH={self.folder}", "DJANGO_SETTINGS_MODULE=site_settings", f"CACHING={caching}"]
        return ["env", *settings, sys.executable, "-m"]

    def command(self, port: int) -> list[str]:
        return [*self._python(self.caching), "serve", str(port)]

    def path(self, page: int) -> str:
        return f"/article-{page}/"


class WagtailPages(_Wagtail):
    name = "wagtail-pages"
    title = "Wagtail with Django's page cache"
    unit = "renders"
    globs = (":1:views.decorators.cache.*",)
    caching = "pages"


class WagtailCacheops(_Wagtail):
    name = "wagtail-cacheops"
    title = "Wagtail with django-cacheops"
    unit = "queries"
    globs = ("q:*",)
    caching = "cacheops"

"""MediaWiki from Debian's package, on SQLite, with its main cache and its parser cache in Redis."""

from __future__ import annotations

import re
import secrets
from collections.abc import Iterator
from xml.sax.saxutils import escape

from run_all import MEDIAWIKI_ROOT as ROOT

from .application import TEMPLATES, Application, php_server
from .content import Writer

_WIKI_TEMPLATES = {
    "Template:Measure": (
        "{{formatnum:{{#expr:{{{1}}} * {{#switch:{{{2}}}|km=0.621|kg=2.205|m=3.281|1}} round 1}}}}"
    ),
    "Template:Source": (
        "{{#if:{{{author|}}}|{{ucfirst:{{{author}}}}}, }}''{{{title}}}''"
        "{{#if:{{{year|}}}|&#32;({{#time:Y|{{{year}}}-06-01}})}}{{#ifexpr:{{{page|0}}} > 0|, p. {{{page}}}}}"
    ),
    "Template:Fact": (
        "{{Measure|{{{1}}}|{{{2}}}}}<!-- -->"
        "{{#tag:ref|{{Source|author={{{3}}}|title={{{4}}}|year={{{5}}}|page={{{1}}}}}}}"
    ),
}
# The parser's report, the time of the parse, and figures of this one request.
_VOLATILE = re.compile(
    rb'<!--.*?-->|"wgRequestId":\s*"\w*"|<script>[^\n]*wg(?:PageParseReport|BackendResponseTime).*?</script>',
    re.S,
)


class MediaWiki(Application):
    name = folder_name = "mediawiki"
    title = "MediaWiki"
    unit = "parses"
    globs = ("WANCache:*", "wiki:pcache:*")
    views = 800
    memory = 6_000_000

    def set_up(self) -> None:
        self.run(
            *("php", ROOT / "maintenance/install.php", "--dbtype=sqlite", "--dbname=wiki"),
            *(f"--dbpath={self.folder}", f"--confpath={self.folder}", "--server=http://localhost"),
            *(f"--pass={secrets.token_hex()}", "Benchmark", "Admin"),
        )
        pages = "".join(
            f"<page><title>{title}</title><revision><timestamp>2020-01-01T00:00:00Z</timestamp>"
            f"<contributor><username>Admin</username></contributor><text>{escape(text)}</text></revision></page>"
            for title, text in (*_WIKI_TEMPLATES.items(), *self._articles())
        )
        (dump := self.folder / "articles.xml").write_text(f"<mediawiki>{pages}</mediawiki>", encoding="utf-8")
        self.run(*self._environment(), "php", ROOT / "maintenance/importDump.php", "--no-updates", dump)

    def _articles(self) -> Iterator[tuple[str, str]]:
        """An article's length and its use of templates vary independently, and so its size and its cost."""
        writer = Writer()
        for page in range(self.pages):
            paragraphs = [
                f"{writer.sentences(6)} [[Article {writer.randrange(self.pages)}]]"
                for _ in range(writer.about(13, 200))
            ]
            for _ in range(writer.about(15, 200)):
                fact = [writer.randint(1, 900), writer.choice(["km", "kg", "m"]), writer.words(2)]
                fact += [writer.words(3), writer.randint(1900, 2019)]
                paragraphs[writer.randrange(len(paragraphs))] += " {{Fact|" + "|".join(map(str, fact)) + "}}"
            for at in range(0, len(paragraphs), 6):
                paragraphs[at] = f"== {writer.words(2)} ==\n{paragraphs[at]}"
            yield f"Article {page}", "\n\n".join([*paragraphs, "<references />"])

    def _environment(self) -> list[str]:
        return ["env", f"MW_CONFIG_FILE={TEMPLATES / 'mediawiki.php'}", f"SITE_FOLDER={self.folder}"]

    def command(self, port: int) -> list[str]:
        return [*self._environment(), *php_server(port, ROOT, self.folder)]

    def path(self, page: int) -> str:
        return f"/index.php?title=Article_{page}"

    def stable(self, body: bytes) -> bytes:
        return b" ".join(_VOLATILE.sub(b"", body).split())

"""An imitation: a small PHP page that uses Redis as WordPress does, since its Redis plugin is not packaged.

Its queries are real ones on SQLite, and a fixed amount of hashing stands in for WordPress's own code. Its
figures show how that pattern of commands fares, and are not WordPress's.
"""

from __future__ import annotations

import sqlite3
from contextlib import closing

from .application import TEMPLATES, Application, php_server
from .content import Writer

_USERS = 20
_OPTIONS = 200
_SCHEMA = """
CREATE TABLE options (id INTEGER PRIMARY KEY, value);
CREATE TABLE users (id INTEGER PRIMARY KEY, name, about);
CREATE TABLE posts (id INTEGER PRIMARY KEY, author, topic, title, body);
CREATE TABLE meta (post, name, value);
CREATE TABLE comments (id INTEGER PRIMARY KEY, post, parent, body);
CREATE INDEX meta_by_post ON meta (post);
CREATE INDEX comments_by_post ON comments (post);
"""


class WordPressPattern(Application):
    name = folder_name = "wordpress-pattern"
    title = "An imitation of WordPress's pattern"
    unit = "queries"
    globs = ("wp:*",)
    views = 600
    memory = 2_500_000

    def set_up(self) -> None:
        writer = Writer()
        with closing(sqlite3.connect(self.folder / "blog.sqlite")) as database, database:

            def insert(table: str, *row: object) -> int | None:
                return database.execute(
                    f"INSERT INTO {table} VALUES ({','.join('?' * len(row))})", row
                ).lastrowid

            database.executescript(_SCHEMA)
            for option in range(_OPTIONS):
                insert("options", option, writer.words(writer.about(6, 100)))
            for user in range(_USERS):
                insert("users", user, writer.words(2), writer.sentences(2))
            for post in range(self.pages):
                body = writer.sentences(writer.about(25, 300))
                insert("posts", post, writer.randrange(_USERS), writer.words(1), writer.words(5), body)
                for _ in range(writer.about(4, 30)):
                    insert("meta", post, writer.words(1), writer.words(4))
                for _ in range(writer.about(6, 50)):
                    thread = insert("comments", None, post, None, writer.sentences(2))
                    if writer.random() < 0.3:
                        insert("comments", None, post, thread, writer.sentences(1))

    def command(self, port: int) -> list[str]:
        return ["env", f"SITE_FOLDER={self.folder}", *php_server(port, TEMPLATES, self.folder)]

    def path(self, page: int) -> str:
        return f"/wordpress_pattern.php?p={page}"

"""Seeded text, and the order in which pages are viewed."""

from __future__ import annotations

from random import Random

ZIPF_EXPONENT = 0.9
_SYLLABLES = [first + vowel for first in "bcdfghlmnprstvw" for vowel in "aeiou"]


class Writer(Random):
    """A source of words, and of counts that vary widely."""

    def __init__(self, seed: int = 1) -> None:
        super().__init__(seed)
        self._words = ["".join(self.choices(_SYLLABLES, k=self.randint(1, 4))) for _ in range(5_000)]

    def words(self, count: int) -> str:
        return " ".join(self.choices(self._words, k=count))

    def sentences(self, count: int) -> str:
        return " ".join(f"{self.words(self.randint(8, 20)).capitalize()}." for _ in range(count))

    def about(self, median: float, most: int) -> int:
        """A log-normal count of at least one."""
        return max(1, min(most, round(median * self.lognormvariate(0, 1))))


def zipf_views(pages: int, views: int, seed: int) -> list[int]:
    """The page of each view. The seed also decides which pages are the popular ones."""
    random = Random(seed)
    ranked = random.sample(range(pages), pages)
    return random.choices(ranked, [rank**-ZIPF_EXPONENT for rank in range(1, pages + 1)], k=views)

"""The parse report, which tells the user what was left out of a file or guessed, and why."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .cells import TextHints, quote

AXES = ("line", "column")
_MAX_QUOTES = 3  # More lines or columns with one reason share a sentence that quotes none.
_MAX_RANGES = 12  # A sentence lists this many ranges, and only counts the rest.


class ParseReport:
    """What became of each line and column of one file.

    An axis is "line" or "column", and both are numbered from 1, as in the file.

    Attributes:
        sizes: The last number of each axis. It is 0 for a binary array.
        used: The numbers of the lines and of the columns that were read as data.
        remarks: Sentences about the file as a whole.
    """

    def __init__(self, hints: TextHints, n_lines: int = 0) -> None:
        self.hints = hints
        self.sizes = {"line": n_lines, "column": 0}
        self.used: dict[str, Any] = {axis: [] for axis in AXES}
        self.remarks: list[str] = []
        # For each axis, this maps (reason, undo) to {number: text to quote}.
        self._entries: dict[str, dict[tuple[str, str], dict[int, str]]] = {a: {} for a in AXES}

    def add(self, axis: str, number: int, reason: str, text: str = "", undo: str = "") -> None:
        """Record a decision. `undo` is "keep" or "skip" if the flag of that name overrules it."""
        self._entries[axis].setdefault((reason, undo), {})[int(number)] = text

    def record_if_skipped(self, axis: str, number: int) -> bool:
        """Return whether the user asked to skip this line or column, and record it if so."""
        is_skipped = self.hints.skips(axis, number)
        if is_skipped:
            self.add(axis, number, f"left out by --skip-{axis}s")
        return is_skipped

    def empty_numbers(self, axis: str) -> np.ndarray:
        """Return the lines or columns that are neither used nor recorded.

        They are inferred and not recorded one by one, since a sheet can have a million.
        """
        is_empty = np.arange(self.sizes[axis] + 1) > 0
        for numbers in (self.used[axis], *map(list, self._entries[axis].values())):
            is_empty[np.asarray(numbers, dtype=int)] = False
        return np.flatnonzero(is_empty)

    def sentences(self) -> Iterator[str]:
        """Yield the sentences about lines, then those about columns, and then the remarks."""
        for axis, entries in self._entries.items():
            for reason, undo in sorted(entries, key=lambda key: (min(entries[key]), key)):
                for numbers, text in _group_into_sentences(axis, entries[reason, undo]):
                    explanation = f"{reason} ({quote(text)})" if text else reason
                    yield self._sentence(axis, numbers, explanation, undo)
            if len(empty := self.empty_numbers(axis)):
                yield self._sentence(axis, empty, "empty")
        yield from self.remarks

    def _sentence(self, axis: str, numbers: Any, reason: str, undo: str = "") -> str:
        runs = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1)
        ranges = [f"{r[0]}-{r[-1]}" if len(r) > 1 else f"{r[0]}" for r in runs[:_MAX_RANGES]]
        listed = ", ".join(ranges)
        if n_unlisted := sum(map(len, runs[_MAX_RANGES:])):
            listed += f" and {n_unlisted} more"
        subject = f"{axis}s {listed} are" if len(numbers) > 1 else f"{axis} {listed} is"
        if not undo:
            return f"{subject} {reason}"
        flag = self.hints.format_flag(f"{undo}-{axis}s", ",".join(ranges))
        return f"{subject} {reason}; {flag} overrules this"


def _group_into_sentences(axis: str, texts: dict[int, str]) -> list[tuple[list[int], str]]:
    """Return the numbers that each sentence covers, with the text that it quotes."""
    numbers = sorted(texts)
    if axis == "line" and len(set(texts.values())) == 1:
        return [(numbers, texts[numbers[0]])]
    if len(numbers) > _MAX_QUOTES:
        return [(numbers, "")]
    return [([number], texts[number]) for number in numbers]

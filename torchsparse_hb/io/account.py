"""The account of a file: each line and column that is left out or in doubt, with the reason."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from .cells import TextHints, shown

_QUOTED, _MOST_SPANS = 3, 12  # more places for one reason are not quoted; more spans are counted


class Account:
    """A unit is "line" or "column", and each is numbered from 1 as in the file."""

    def __init__(self, hints: TextHints, lines: int = 0) -> None:
        self.hints, self.sizes = hints, {"line": lines, "column": 0}
        self.used: dict[str, Any] = {"line": [], "column": []}
        self.remarks: list[str] = []
        self._places: dict[tuple[str, str, str], dict[int, str]] = defaultdict(dict)

    def add(self, unit: str, number: int, reason: str, text: str = "", undo: str = "") -> None:
        """`undo` is "keep" or "skip", for the flag that gives the other reading."""
        self._places[unit, reason, undo][int(number)] = text

    def skips(self, unit: str, number: int) -> bool:
        if is_skipped := self.hints.picks(f"skip-{unit}s", number):
            self.add(unit, number, f"left out by --skip-{unit}s")
        return is_skipped

    def empty(self, unit: str) -> np.ndarray:
        """Those that are neither used nor named, of which a sheet can have a million."""
        is_empty = np.arange(self.sizes[unit] + 1) > 0
        named = (list(places) for key, places in self._places.items() if key[0] == unit)
        for numbers in (self.used[unit], *named):
            is_empty[np.asarray(numbers, dtype=int)] = False
        return np.flatnonzero(is_empty)

    def sentences(self) -> Iterator[str]:
        for unit in self.sizes:
            entries = [(min(p), key, p) for key, p in self._places.items() if key[0] == unit]
            for _, (_, reason, undo), places in sorted(entries):
                numbers = sorted(places)
                is_alike = unit == "line" and len(set(places.values())) == 1
                is_joint = is_alike or len(numbers) > _QUOTED
                for some in [numbers] if is_joint else [[n] for n in numbers]:
                    text = places[some[0]] if is_alike or not is_joint else ""
                    yield self._sentence(unit, some, reason + (text and f" ({shown(text)})"), undo)
            if len(empty := self.empty(unit)):
                yield self._sentence(unit, empty, "empty", "")
        yield from filter(None, self.remarks)

    def _sentence(self, unit: str, numbers: Any, reason: str, undo: str) -> str:
        runs = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1)
        spans = [f"{run[0]}" + f"-{run[-1]}" * (len(run) > 1) for run in runs[:_MOST_SPANS]]
        more = sum(map(len, runs[_MOST_SPANS:]))
        listed = ", ".join(spans) + f" and {more} more" * (more > 0)
        subject = f"{unit}s {listed} are" if len(numbers) > 1 else f"{unit} {listed} is"
        remedy = f"; {self.hints.flag(f'{undo}-{unit}s', ','.join(spans))} overrules this"
        return f"{subject} {reason}{remedy if undo else ''}"

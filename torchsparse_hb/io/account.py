"""The account of a file: each line and column that is left out or in doubt, with the reason."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from .cells import TextHints, shown

_QUOTED, _MOST_SPANS = 3, 12  # more places for one reason are not quoted; more spans are counted


class Account:
    def __init__(self, hints: TextHints, lines: int) -> None:
        self.hints, self.sizes = hints, {"line": lines, "column": 0}
        self.remarks: list[str] = []
        self._places: dict[tuple[str, str, str], dict[int, str]] = defaultdict(dict)

    def add(self, unit: str, number: int, reason: str, text: str = "", undo: str = "") -> None:
        """`undo` is "keep" or "skip", for the flag that gives the other reading."""
        self._places[unit, reason, undo][int(number)] = text

    def skips(self, unit: str, number: int) -> bool:
        if is_skipped := self.hints.picks(f"skip-{unit}s", number):
            self.add(unit, number, f"left out by --skip-{unit}s")
        return is_skipped

    def empty(self, unit: str, used: Iterable[int]) -> np.ndarray:
        """The numbers of those that are neither used nor named, of which a sheet has a million."""
        is_empty = np.arange(self.sizes[unit] + 1) > 0
        named = (list(places) for (each, *_), places in self._places.items() if each == unit)
        for numbers in (used, *named):
            is_empty[np.asarray(numbers, dtype=int)] = False
        return np.flatnonzero(is_empty)

    def close(self, lines: Iterable[int], columns: Iterable[int]) -> None:
        """Tell it, given what was used. A flag that could not be obeyed is an error."""
        said = []
        for unit, used in (("line", lines), ("column", columns)):
            for span in self.hints.picked.get(f"keep-{unit}s", ()):
                if np.isin(used, span[: self.sizes[unit]]).sum() < len(span):
                    raise ValueError(f"{unit} {_spans(span[:2])[0]}: no data for --keep-{unit}s")
            for span in self.hints.picked.get(f"skip-{unit}s", ()):
                if span[-1] > self.sizes[unit]:
                    raise ValueError(f"{unit} {span[-1]}, in --skip-{unit}s, is past the end")
            entries = [(min(p), key, p) for key, p in self._places.items() if key[0] == unit]
            for _, (_, reason, undo), places in sorted(entries):
                groups = [[n] for n in sorted(places)] if len(places) <= _QUOTED else [places]
                for group in map(sorted, groups):
                    text = places[group[0]] if len(group) == 1 else ""
                    said.append(self._sentence(unit, group, reason, text, undo))
            if len(empty := self.empty(unit, used)):
                said.append(self._sentence(unit, empty, "empty"))
        for sentence in said + list(filter(None, self.remarks)):
            self.hints.tell(sentence)

    def _sentence(
        self, unit: str, numbers: Iterable[int], reason: str, text: str = "", undo: str = ""
    ) -> str:
        spans = _spans(numbers)
        listed, more = spans[:_MOST_SPANS], len(spans) - _MOST_SPANS
        subject = f"{unit} {spans[0]} is"
        if len(spans) > 1 or "-" in spans[0]:
            subject = f"{unit}s {', '.join(listed)}{f' and {more} more' * (more > 0)} are"
        remedy = f"; otherwise pass {self.hints.flag(f'{undo}-{unit}s', *listed)}" if undo else ""
        return f"{subject} {reason}{f' ({shown(text)})' if text else ''}{remedy}"


def _spans(numbers: Iterable[int]) -> list[str]:
    runs = np.split(numbers := np.asarray(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]

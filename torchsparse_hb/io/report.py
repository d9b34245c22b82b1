"""The parse report, which tells the user what was left out of a file, and why."""

from collections.abc import Iterable, Iterator

from .cells import TextHints, quote

_MAX_QUOTES = 3  # More lines or columns with one reason share a sentence that quotes none.
_MAX_RANGES = 12  # A sentence lists this many ranges.


class ParseReport:
    """What became of the lines and columns of one file. An axis is "line" or "column".

    Attributes:
        sizes: The last number of each axis. It is 0 for a binary array.
        used: The numbers of the lines and of the columns that were read as data.
        obeyed: The flags such as "first-row" that settled something in this file.
        remarks: Sentences about the file as a whole.
    """

    def __init__(self, hints: TextHints) -> None:
        self.hints = hints
        self.sizes = {"line": 0, "column": 0}
        self.used: dict[str, list[int]] = {"line": [], "column": []}
        self.obeyed: set[str] = set()
        self.remarks: list[str] = []
        self._entries: dict[tuple[str, str, str], dict[int, str]] = {}

    def add(self, axis: str, number: int, reason: str, text: str = "", undo: str = "") -> None:
        """Record a decision. `undo` is "keep" or "skip" if the flag of that name overrules it."""
        self._entries.setdefault((axis, reason, undo), {})[number] = text

    def recorded(self, axis: str) -> set[int]:
        return {n for key, texts in self._entries.items() if key[0] == axis for n in texts}

    def skips(self, axis: str, number: int) -> bool:
        """Return whether the user asked to skip this line or column, and record it if so."""
        is_skipped = self.hints.lists(f"skip-{axis}s", number)
        if is_skipped:
            self.add(axis, number, f"left out by --skip-{axis}s")
        return is_skipped

    def ask(self, flag: str, choices: tuple[str, str], question: str = "") -> bool:
        """Return whether the user gave the first choice. A `question` must have an answer."""
        answer = self.hints.answers.get(flag)
        if answer is None and question:
            first, second = (self.hints.flag(flag, choice) for choice in choices)
            raise ValueError(f"{question}; pass {first} or {second}")
        self.obeyed.add(flag)
        return answer == choices[0]

    def refusal(self, axis: str, texts: dict[int, str], doubt: str) -> ValueError:
        """Return the error for lines or columns that the user has to skip or keep."""
        listed = ",".join(ranges(texts))
        skip, keep = (self.hints.flag(f"{verb}-{axis}s", listed) for verb in ("skip", "keep"))
        number, text = min(texts.items())
        return ValueError(f"{axis} {number}: {quote(text)} could be {doubt}; pass {skip} or {keep}")

    def sentences(self) -> Iterator[str]:
        """Yield the sentences about lines, then those about columns, and then the remarks."""
        entries = sorted(self._entries.items(), key=lambda e: (e[0][0] != "line", min(e[1])))
        for (axis, reason, undo), texts in entries:
            groups = [list(texts)] if len(texts) > _MAX_QUOTES else [[n] for n in sorted(texts)]
            for numbers in groups:
                spans = ranges(numbers)
                listed = ",".join(spans[:_MAX_RANGES]) + (",..." if spans[_MAX_RANGES:] else "")
                verb = f"{axis}s {listed} are" if len(numbers) > 1 else f"{axis} {listed} is"
                sentence = f"{verb} {reason}"
                if len(numbers) == 1 and texts[numbers[0]]:
                    sentence += f" ({quote(texts[numbers[0]])})"
                if undo:
                    sentence += f"; {self.hints.flag(f'{undo}-{axis}s', listed)} overrules this"
                yield sentence
        yield from self.remarks


def ranges(numbers: Iterable[int]) -> list[str]:
    """Return the numbers as the flags take them, such as ["1", "14-16"]."""
    present = set(numbers)
    starts = sorted(number for number in present if number - 1 not in present)
    ends = sorted(number for number in present if number + 1 not in present)
    return [f"{a}-{b}" if a < b else str(a) for a, b in zip(starts, ends, strict=True)]

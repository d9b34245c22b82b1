"""Decoding delimited text as editors and spreadsheets save it."""

import codecs
from pathlib import Path

_START = 200  # bytes, in which UTF-16 shows its zeros
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_lines(path: Path, only_numbers: bool) -> list[str]:
    """The lines of a text file in any common encoding and with any line ending."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:_START]:  # UTF-16 without its mark
        encoding = (
            "utf-16-be" if data[:_START:2].count(0) > data[1:_START:2].count(0) else "utf-16-le"
        )
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not only_numbers:
            raise ValueError(f"{path} has text in an unknown encoding; save it as UTF-8") from None
        text = data.decode("cp1252", "replace")  # digits are the same in every code page
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.split("\n")

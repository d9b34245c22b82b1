"""Reading files as `solve` does, without spending the time to solve."""

import argparse
import contextlib
import dataclasses
import io
import re

import numpy as np

from torchsparse_hb.cli import file_flags, solve
from torchsparse_hb.cli.equations import read_equations
from torchsparse_hb.cli.groups import read_labels

_PARSER = argparse.ArgumentParser()
solve.add_command(_PARSER.add_subparsers())


@dataclasses.dataclass
class Reading:
    report: str = ""
    error: str | None = None
    A: np.ndarray | None = None
    y: np.ndarray | None = None
    groups: list[int] | None = None  # They are numbered in the order in which they first occur

    def reported(self, file, axis):
        """Return the lines or columns of a file that its parse report mentions."""
        found = re.findall(rf"{file}\.\w+: {axis}s? ([-\d,]+) ", self.report)
        spans = [[*map(int, span.split("-"))] for spans in found for span in spans.split(",")]
        return {number for span in spans for number in range(span[0], span[-1] + 1)}

    def offered(self, word):
        """Return the first flag with this word that the error offers, as arguments."""
        flags = re.findall(r"(--[\w-]+) ((?:\w+=)?(?:[\d,-]*\d|\w+|[.,]))", self.error or "")
        return next(flag for flag in flags if word in " ".join(flag))


def read_files(folder, *flags, **files):
    """Each file is given as its text, its bytes or its path."""
    words = ["solve", *flags]
    for role, content in files.items():
        if isinstance(content, str | bytes):
            data = content.encode() if isinstance(content, str) else content
            (content := folder / f"{role}.csv").write_bytes(data)
        words += [f"--{role}", str(content)]
    arguments, reading, report = vars(_PARSER.parse_args(words)), Reading(), io.StringIO()
    try:
        with contextlib.redirect_stderr(report), file_flags.printing_reports(arguments):
            equations = read_equations(arguments)
            reading.A, reading.y = equations.A.values, equations.y.numpy()
            if "groups" in files:
                labels = read_labels(arguments, equations.A).tolist()
                reading.groups = [list(dict.fromkeys(labels)).index(label) for label in labels]
    except ValueError as error:
        reading = Reading(error=str(error))
    return dataclasses.replace(reading, report=report.getvalue())

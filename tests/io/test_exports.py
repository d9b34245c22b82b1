"""However a table was exported, the reader gives its numbers or the cause. Never other numbers."""

import re

import numpy as np
import pytest

from tests.io.exports import draw_case
from tests.io.reading import read_files

BATCH = 25


def assert_same_numbers(reading, case, seed):
    assert reading.error is None, (seed, reading.error)
    np.testing.assert_array_equal(reading.A, case.A, f"seed {seed}")
    np.testing.assert_array_equal(reading.y, case.y, f"seed {seed}")


@pytest.mark.many
@pytest.mark.parametrize("first", range(0, 40 * BATCH, BATCH))
def test_an_exported_table_is_read_exactly_or_refused_with_the_cause(tmp_path, first):
    for seed in range(first, first + BATCH):
        case = draw_case(seed)
        files = {role: file.text.encode(file.encoding) for role, file in case.files.items()}
        reading = read_files(tmp_path, *case.flags, **files)
        if reading.error and "--decimal" in reading.error:  # a German column of 1,5 and the like
            reading = read_files(tmp_path, *case.flags, "--decimal", "y=,", **files)
        if case.y is None:
            m = len(case.A)
            assert re.search(rf"shape \({m - 1}, 1\).* has {m} rows", reading.error or ""), seed
            continue
        assert_same_numbers(reading, case, seed)
        for role, file in case.files.items():
            others = set(range(1, len(file.text.splitlines()) + 1)) - set(file.data_lines)
            assert others <= reading.reported(role, "line"), (seed, reading.report)
            assert not file.has_names or 1 in reading.reported(role, "column"), (
                seed,
                reading.report,
            )

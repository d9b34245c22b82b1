"""However a table was exported, the reader gives its numbers or the cause. Never other numbers."""

import re

import numpy as np
import pytest

from tests.io.exports import draw_case
from tests.io.reading import read_files

BATCH = 25
# For each question that an export can raise, this is a word of the flag that answers it rightly.
ANSWERS = {"--decimal": ",", "the sum of the others": "skip", "column names or data": "header"}


def check_export(folder, seed):
    """Assert that nothing is misread, and return the number of flags that were needed."""
    case = draw_case(seed)
    files = {role: file.text.encode(file.encoding) for role, file in case.files.items()}
    flags = []
    for _ in range(4):
        reading = read_files(folder, *case.flags, *flags, **files)
        answers = [word for cause, word in ANSWERS.items() if cause in (reading.error or "")]
        if answers:
            flags += reading.offered(answers[0])
        else:
            break
    if case.y is None:
        m = len(case.A)
        assert re.search(rf"shape \({m - 1}, 1\).* has {m} rows", reading.error or ""), seed
        return None
    assert reading.error is None, (seed, reading.error)
    np.testing.assert_array_equal(reading.A, case.A, f"seed {seed}")
    np.testing.assert_array_equal(reading.y, case.y, f"seed {seed}")
    for role, file in case.files.items():
        filled = {i for i, text in enumerate(file.text.splitlines(), 1) if text.strip(',;"')}
        assert filled - set(file.data_lines) <= reading.reported(role, "line"), seed
        assert not file.has_names or 1 in reading.reported(role, "column"), seed
    return len(flags) // 2


@pytest.mark.many
@pytest.mark.parametrize("first", range(0, 40 * BATCH, BATCH))
def test_an_export_is_read_exactly_or_refused_with_a_flag_that_settles_it(tmp_path, first):
    for seed in range(first, first + BATCH):
        check_export(tmp_path, seed)

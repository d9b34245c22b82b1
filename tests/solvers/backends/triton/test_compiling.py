"""Every form compiles for three generations of card. No card is needed."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import needs_triton
from torchsparse_hb.solvers.backends.triton.forms import SLOTS

pytestmark = [needs_triton, pytest.mark.slow]


@pytest.mark.parametrize("capability", ["80", "89", "90"])
def test_every_form_compiles_once_and_spills_nothing(capability):
    environment = {name: v for name, v in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "tests.solvers.backends.triton.compiling", capability]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[4], env=environment)
    forms = list(map(json.loads, printed.splitlines()))
    assert len(forms) == 2 * sum(map(len, SLOTS.values()))
    for form in forms:
        assert form["spilt"] == 0 and form["compilations"] == 1, form
        assert form["wide loads"] and not form["rounds"], form
        assert form["shared"] <= 48 * 2**10, form

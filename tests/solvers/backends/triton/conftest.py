import functools
import json
import os
import subprocess
import sys

import pytest

from torchsparse_hb.solvers.backends.triton.forms import Form


@pytest.fixture(scope="session")
def compile_forms(pytestconfig):
    """A function from a compute capability to the report and the PTX of each form.

    It compiles in a subprocess, because Triton cannot compile once its interpreter is switched on.
    The tests of one worker share the result, and other workers find it in Triton's disk cache.
    """

    @functools.cache
    def compile_for(capability):
        environment = dict(os.environ)
        environment.pop("TRITON_INTERPRET", None)
        module = "tests.solvers.backends.triton.compiling"
        command = [sys.executable, "-m", module, str(capability), "--ptx"]
        printed = subprocess.check_output(command, cwd=pytestconfig.rootpath, env=environment)
        forms = {}
        for line in printed.splitlines():
            report = json.loads(line)
            ptx = report.pop("ptx")
            forms[Form(*report["form"])] = (report, ptx)
        return forms

    return compile_for

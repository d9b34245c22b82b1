"""Run a program on simulated GPUs: `python -m tests.simulated_cuda (SCRIPT | -m MODULE) ...`."""

import runpy
import sys

from .. import interpreter
from . import plug_in

if sys.argv[1:2] in (["-h"], ["--help"]):
    print(__doc__)
    sys.exit()
if sys.argv[1:] in ([], ["-m"]):
    sys.exit(__doc__)

interpreter.switch_on()
plug_in()
if sys.argv[1] == "-m":
    del sys.argv[:2]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
else:
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")

"""Compiles forms of the Triton program for cards that need not be here, and prints what they use.

It needs a process of its own, since Triton decides at import whether it interprets.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget

from torchsparse_hb.solvers.backends.triton.program import solve

KINDS = dict.fromkeys(solve.arg_names, "*fp32")
KINDS |= dict.fromkeys(["columns", "ledger"], "*i64") | dict.fromkeys(["tol", "atol"], "fp32")
KINDS |= dict.fromkeys(["m", "n", "last", "limit", "keeps_last"], "i32")
KINDS |= dict.fromkeys(["FAMILY", "K", "HAS_GRAM"], "constexpr")
CUOBJDUMP = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"


def usage(card, family, slots, has_gram, warps):
    aligned = {  # as a launch finds them
        (place,): [["tt.divisibility", 16]]
        for place, (name, kind) in enumerate(KINDS.items())
        if kind.startswith("*") or name in ("m", "n")
    }
    constants = {"FAMILY": family, "K": slots, "HAS_GRAM": has_gram}
    source = triton.compiler.ASTSource(solve, KINDS, constants, aligned)
    compiled = triton.compile(
        source,
        GPUTarget("cuda", card, 32),
        {"num_warps": warps, "maxnreg": int(__import__("os").environ.get("R", 255))},
    )
    with tempfile.NamedTemporaryFile() as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        printed = subprocess.check_output([CUOBJDUMP, "-res-usage", file.name], text=True)
    registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", printed).groups())
    ptx = compiled.asm["ptx"]
    return {
        "registers": registers,
        "spilt": stack,
        "shared": compiled.metadata.shared,
        "wide loads": len(re.findall(r"ld\.global\S*\.v4", ptx)),
        "rounds": "tf32" in ptx,
    }


if __name__ == "__main__":
    for arguments in json.loads(sys.argv[1]):
        print(json.dumps(usage(*arguments)), flush=True)

"""The same as `torchsparse-hb convergence`; see --help."""

import sys

from torchsparse_hb.cli import main

if __name__ == "__main__":
    sys.exit(main(["convergence", *sys.argv[1:]]))

"""The same as `torchsparse-hb phase-transition`; see --help."""

import sys

from torchsparse_hb.cli import main

if __name__ == "__main__":
    sys.exit(main(["phase-transition", *sys.argv[1:]]))

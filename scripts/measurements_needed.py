"""The same as `torchsparse-hb measurements-needed`; see --help."""

import sys

from torchsparse_hb.cli import main

if __name__ == "__main__":
    sys.exit(main(["measurements-needed", *sys.argv[1:]]))

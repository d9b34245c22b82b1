"""The same as `torchsparse-hb success-rate`; see --help."""

import sys

from torchsparse_hb.cli import main

if __name__ == "__main__":
    sys.exit(main(["success-rate", *sys.argv[1:]]))

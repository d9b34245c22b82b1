"""The same as `torchsparse-hb noise-curve`; see --help."""

import sys

from torchsparse_hb.cli import main

if __name__ == "__main__":
    sys.exit(main(["noise-curve", *sys.argv[1:]]))

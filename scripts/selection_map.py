"""The same as `torchsparse-hb selection-map`; see --help."""

import sys

from torchsparse_hb.cli import main

if __name__ == "__main__":
    sys.exit(main(["selection-map", *sys.argv[1:]]))

"""The same as `torchsparse-hb parameter-map`; see --help."""

import sys

from torchsparse_hb.cli import main

if __name__ == "__main__":
    sys.exit(main(["parameter-map", *sys.argv[1:]]))

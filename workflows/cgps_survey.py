"""The same as hisadask cgps."""

import sys

from hisadask.cli.cgps import MOSAICS, main

__all__ = ["MOSAICS", "main"]

if __name__ == "__main__":
    sys.exit(main())

"""The same as hisadask cgps."""

import sys

from hisadask.pipeline.survey.cgps import MOSAICS, main

__all__ = ["MOSAICS", "main"]

if __name__ == "__main__":
    sys.exit(main())

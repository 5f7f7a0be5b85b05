"""Writing FITS images a few planes at a time."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
from astropy.io import fits

from hisadask.io.reading.hdus import BLOCK, DTYPES
from hisadask.io.store import files

STRUCTURAL = ("SIMPLE", "BITPIX", "EXTEND", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def printable(value: object) -> str:
    r"""Text as a FITS header can hold it.

    >>> print(printable("Gal\xe1xia\n"))
    Gal\xe1xia\n
    """
    return "".join(each if " " <= each <= "~" else each.encode("unicode_escape").decode() for each in str(value))


class ImageWriter:
    """Takes planes in file order. Integers are scaled by the header's BSCALE, BZERO and BLANK, if it has them."""

    def __init__(self, file: IO[bytes], header: fits.Header) -> None:
        self._file, self._header = file, header
        self.voxels = 0

    def add(self, planes: np.ndarray) -> None:
        """Append one or more planes."""
        header, dtype = self._header, DTYPES[self._header["BITPIX"]]
        if "BSCALE" in header:
            top = np.iinfo(dtype).max - 1
            scaled = np.clip(np.rint((planes - header["BZERO"]) / header["BSCALE"]), -top, top)
            planes = np.where(np.isnan(planes), header["BLANK"], scaled)
        self._file.write(np.ascontiguousarray(planes, dtype).reshape(-1).view(np.uint8).data)
        self.voxels += planes.size


@contextmanager
def image_writer(path: files.Location, cards: fits.Header, shape: tuple[int, ...], dtype: str) -> Iterator[ImageWriter]:
    """A writer whose file appears only when it is whole."""
    bitpix = next(code for code, name in DTYPES.items() if np.dtype(name).newbyteorder("=") == np.dtype(dtype))
    header = fits.Header({"SIMPLE": True, "BITPIX": bitpix, "NAXIS": len(shape)})
    header.update({f"NAXIS{axis}": length for axis, length in enumerate(shape[::-1], 1)})
    kept = [card for card in cards.cards if card.keyword not in STRUCTURAL and not card.keyword.startswith("NAXIS")]
    header.extend(kept, strip=False)
    with files.replacing(path) as partial, open(partial, "wb") as file:
        file.write(header.tostring().encode())
        writer = ImageWriter(file, header)
        yield writer
        if writer.voxels != np.prod(shape):
            raise ValueError(f"{path}: {writer.voxels} voxels were written for the shape {shape}")
        file.write(bytes(-file.tell() % BLOCK))


def write_image(
    path: files.Location, cards: fits.Header, shape: tuple[int, ...], dtype: str, planes: Iterable[np.ndarray]
) -> None:
    """Write an image from its planes."""
    with image_writer(path, cards, shape, dtype) as writer:
        for each in planes:
            writer.add(each)

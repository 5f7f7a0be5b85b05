"""Finding the image in a FITS file, and reading its numbers without holding them all."""

import dataclasses
import gzip
import math
import os
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from astropy.io import fits

from hisadask.errors import HisaError
from hisadask.io.reading.inheritance import inherit
from hisadask.io.reading.notes import Notes
from hisadask.io.store.files import is_url
from hisadask.note_kinds import NoteKind

BLOCK = 2880
MAX_HEADER_BLOCKS = 10_000
MAX_AXIS, MAX_VOXELS = 65_535, 2**40
"""The size limits. Positions are 16-bit; the whole GALFA-HI sky is a tenth of the voxel limit."""
READ_BYTES = 2**26
DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
STACKING = "If each channel has a file of its own, stack them along a third axis into one FITS cube"


class OnlyAMap(HisaError):
    """The file is sound, but holds no cube."""


@dataclass(frozen=True)
class FitsImage:
    """Where an image lies in a file, and how its numbers are scaled."""

    path: str
    hdu: int
    shape: tuple[int, ...]
    dtype: str
    offset: int
    gzipped: bool
    tiled: bool
    scale: float
    zero: float
    blank: float | None
    unpacked_file: IO[bytes] | None = None

    @property
    def quantum(self) -> float:
        """The step between values of integer data; 0 for floats."""
        return abs(self.scale) if np.dtype(self.dtype).kind in "iu" else 0.0

    def read(self, index: Any) -> np.ndarray:
        """Scaled values as float32, NaN where blank. ``index`` holds a slice for each axis."""
        if self.tiled:
            with warnings.catch_warnings(action="ignore"), fits.open(self.path, do_not_scale_image_data=True) as hdus:
                return self._scaled(hdus[self.hdu].section[index])
        out = np.empty([each.stop - each.start for each in index], np.float32)
        axis = next((axis for axis, length in enumerate(out.shape) if length > 1), 0)
        plane = math.prod(self.shape[axis + 1 :]) * np.dtype(self.dtype).itemsize
        step = max(1, READ_BYTES // plane)
        for start in range(index[axis].start, index[axis].stop, step):
            count = min(step, index[axis].stop - start)
            before = np.ravel_multi_index([*(each.start for each in index[:axis]), start], self.shape[: axis + 1])
            raw = self._raw(self.offset + int(before) * plane, count * plane).view(self.dtype)
            raw = raw.reshape(count, *self.shape[axis + 1 :])[:, *index[axis + 1 :]]
            out[(0,) * axis][start - index[axis].start :][:count] = self._scaled(raw)
        return out

    @contextmanager
    def unpacked(self, folder: str | None) -> Iterator["FitsImage"]:
        """The same image with random access. Gzip is read once, into a file that vanishes on any exit."""
        with tempfile.TemporaryFile(dir=folder) as copy:
            with gzip.open(self.path) as packed:
                shutil.copyfileobj(packed, copy, 2**22)
            copy.flush()
            yield dataclasses.replace(self, gzipped=False, unpacked_file=copy)

    def _raw(self, offset: int, size: int) -> np.ndarray:
        if not self.gzipped:
            return np.asarray(np.memmap(self.unpacked_file or self.path, np.uint8, "r", offset, size))
        with gzip.open(self.path) as file:
            file.seek(offset)
            return np.frombuffer(file.read(size), np.uint8)

    def _scaled(self, raw: np.ndarray) -> np.ndarray:
        if raw.dtype.kind == "i" and raw.itemsize == 2:  # a look-up is exact, and quicker than float64
            every = np.arange(2**16, dtype=np.uint16).view(raw.dtype)
            table, values = self._converted(every), np.empty(raw.shape, np.float32)
            codes, flat = raw.view(np.uint16).reshape(-1), values.reshape(-1)
            for start in range(0, len(flat), len(table)):  # numpy widens the indices, so they should stay in cache
                table.take(codes[start : start + len(table)], out=flat[start : start + len(table)], mode="wrap")
            return values
        return self._converted(raw)

    def _converted(self, raw: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = raw if (self.scale, self.zero) == (1, 0) else raw * np.float64(self.scale) + self.zero
            values = scaled.astype(np.float32)
        if self.blank is not None:
            values[raw == self.blank] = np.nan
        return values


def number(header: fits.Header, card: str, notes: Notes, default: float | None = None, option: str = "") -> float:
    """A card's numeric value, even if it is quoted. Without a default, the card must be there."""
    value = value_of(header, card)
    if value is None or value == "":
        if default is None:
            raise notes.refuse(f"the header has no {card}")
        return default
    try:
        parsed = float(value.upper().replace("D", "E") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        parsed = math.nan
    if not math.isfinite(parsed):
        raise notes.refuse(f"{card} = {value!r} is not a number", option)
    return parsed


def value_of(header: fits.Header, card: str) -> Any:
    """A card's value, repaired if it breaks the standard; None if it is missing."""
    if card not in header:
        return None
    with warnings.catch_warnings(action="ignore"):
        header.cards[card].verify("silentfix+ignore")
        return header[card]


def text(header: fits.Header, card: str) -> str:
    """A card's value as trimmed text; empty if it is missing."""
    value = value_of(header, card)
    return "" if value is None else str(value).strip()


def history(header: fits.Header) -> str:
    """All HISTORY cards as one line."""
    return " ".join(str(card.value).strip() for card in header.cards if card.keyword == "HISTORY")


def foreign_image(folder: str) -> str:
    """What to do with a folder that is another program's image; empty if it is none."""
    names = set(os.listdir(folder))
    if names & {"table.info", "table.dat"}:
        return (
            "this is a CASA image; write it as FITS with CASA's exportfits, or in Python pass SpectralCube.read(path)"
        )
    if {"header", "image"} <= names:
        return "this is a MIRIAD image; write it as FITS with MIRIAD's fits op=xyout"
    return ""


def check_size(shape: tuple[int, ...], notes: Notes) -> None:
    """Refuse a cube past the size limits."""
    if max(shape) > MAX_AXIS or math.prod(shape) > MAX_VOXELS:
        size = " x ".join(map(str, shape[::-1]))
        raise notes.refuse(f"{size} is past the size limit of {MAX_AXIS:,} along an axis and {MAX_VOXELS:.1e} voxels")


def open_image(path: str, notes: Notes, hdu: int | None, axes: int) -> tuple[FitsImage, fits.Header]:
    """The chosen HDU, or else the first image with at least ``axes`` axes longer than 1."""
    if is_url(path):
        raise notes.refuse("FITS input must be a file on disk; only Zarr stores may be URLs")
    if os.path.isdir(path):
        advice = "for a folder of cubes use hisadask survey"
        raise notes.refuse(
            foreign_image(path) or f"this is a folder, not a FITS file or a Zarr store; {advice}. {STACKING}"
        )
    try:
        with open(path, "rb") as file:
            magic = file.read(6)
        if not magic:
            raise notes.refuse("the file is empty")
        if magic.startswith((b"BZh", b"\xfd7zXZ", b"PK\x03\x04", b"\x1f\x9d")):
            raise notes.refuse("this archive format is not read; unpack it, or use gzip")
        gzipped = magic.startswith(b"\x1f\x8b")
        with gzip.open(path) if gzipped else open(path, "rb") as stream, warnings.catch_warnings(action="ignore"):
            return _choose(path, stream, gzipped, notes, hdu, axes)
    except FileNotFoundError:
        raise notes.refuse("no such file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise notes.refuse("the gzip stream is truncated or damaged") from None
    except OSError as error:
        raise notes.refuse(error.strerror or str(error)) from None


def _choose(
    path: str, stream: Any, gzipped: bool, notes: Notes, wanted: int | None, axes: int
) -> tuple[FitsImage, fits.Header]:
    primary, seen = None, []
    for index, (header, offset, size) in enumerate(_walk(stream, notes)):
        primary = header if primary is None else primary
        tiled = value_of(header, "ZIMAGE") is True
        prefix = "Z" if tiled else ""
        shape = _shape(header, prefix, notes) if tiled or text(header, "XTENSION") in ("", "IMAGE") else ()
        chosen = sum(length > 1 for length in shape) >= axes and 0 not in shape and wanted in (None, index)
        if chosen:
            check_size(shape, notes)
        if (chosen or not gzipped) and (held := _length(path, stream, gzipped, offset + size)) < offset + size:
            raise notes.refuse(
                f"the file is truncated: the header claims {size:,} bytes of data, "
                f"and {max(0, held - offset):,} are there"
            )
        if not chosen:
            seen += [" x ".join(map(str, shape[::-1]))] if shape and wanted in (None, index) else []
            continue
        if tiled:
            with fits.open(path, do_not_scale_image_data=True) as hdus:
                header = hdus[index].header.copy()
        if index:
            notes.assume(NoteKind.HDU_CHOSEN, f"The data are those of HDU {index} (input.hdu chooses another).")
            inherit(header, primary, notes)
        bitpix = int(number(header, "BITPIX", notes))
        blank = _blank_value(header, bitpix, notes)
        scaling = number(header, "BSCALE", notes, 1.0), number(header, "BZERO", notes, 0.0)
        if scaling[0] == 0:
            raise notes.refuse("BSCALE is 0")
        return FitsImage(
            path, index, shape, DTYPES[bitpix], offset, gzipped and not tiled, tiled, *scaling, blank
        ), header
    holder = "the file" if wanted is None else f"HDU {wanted}"
    if seen and axes == 3:
        cause = f"{holder} holds a 2-D map or a spectrum ({seen[0]}), not a cube with a velocity axis"
        raise OnlyAMap(f"{notes.name}: {cause}. {STACKING}")
    raise notes.refuse(f"{holder} holds no {'cube' if axes == 3 else 'map'}")


def _blank_value(header: fits.Header, bitpix: int, notes: Notes) -> float | None:
    """The stored number that marks a blank. By the standard only integers have one, but floats may too."""
    if "BLANK" not in header:
        return None
    if bitpix > 0:
        return int(number(header, "BLANK", notes))
    try:
        blank = number(header, "BLANK", notes)
    except HisaError:  # such as 'NaN', which is blank anyway
        return None
    if blank == 0:  # input.zeros decides which zeros are blanks
        return None
    notes.warn(
        NoteKind.BLANK_IN_FLOATS,
        f"BLANK = {blank:.10g} is in the header of floating-point data, against the FITS standard; "
        "any value that equals it is taken as blank.",
    )
    return blank


def _walk(stream: Any, notes: Notes) -> Iterator[tuple[fits.Header, int, int]]:
    """Each HDU's header, and the offset and size of its data."""
    opening = b"SIMPLE"
    while (blocks := [stream.read(BLOCK)])[0].startswith(opening):
        while not any(blocks[-1][at : at + 8] == b"END     " for at in range(0, BLOCK, 80)):
            if len(blocks[-1]) < BLOCK or len(blocks) > MAX_HEADER_BLOCKS:
                raise notes.refuse("the file is truncated or damaged: a header has no END card")
            blocks.append(stream.read(BLOCK))
        printable = bytes(each if 32 <= each < 127 else 63 if each > 127 else 32 for each in range(256))
        header = fits.Header.fromstring(b"".join(blocks).translate(printable).decode())
        shape, bitpix = _shape(header, "", notes), int(number(header, "BITPIX", notes))
        if bitpix not in DTYPES:
            raise notes.refuse(f"BITPIX = {bitpix} is not a FITS data type")
        size = (math.prod(shape) + int(number(header, "PCOUNT", notes, 0))) * abs(bitpix) // 8 if shape else 0
        offset, opening = stream.tell(), b"XTENSION"
        yield header, offset, size
        stream.seek(offset + size + -size % BLOCK)
    if opening == b"SIMPLE":
        raise notes.refuse("not a FITS file: it does not begin with SIMPLE")


def _shape(header: fits.Header, prefix: str, notes: Notes) -> tuple[int, ...]:
    count = int(number(header, f"{prefix}NAXIS", notes))
    shape = tuple(int(number(header, f"{prefix}NAXIS{axis}", notes)) for axis in range(count, 0, -1))
    if min(shape, default=0) < 0:
        raise notes.refuse(f"an NAXIS card is negative: {shape[::-1]}")
    return shape


def _length(path: str, stream: Any, gzipped: bool, expected: int) -> int:
    """The unpacked length. A gzip trailer that gives just what is expected saves reading the stream."""
    if not gzipped:
        return os.path.getsize(path)
    with open(path, "rb") as file:
        file.seek(-4, os.SEEK_END)
        if int.from_bytes(file.read(), "little") == (expected + -expected % BLOCK) % 2**32:
            return expected
    return stream.seek(0, os.SEEK_END)

"""Which of the primary header's cards an extension takes.

The FITS convention gives it those that it lacks if it says INHERIT = T. A WCS is taken whole or not at all, since
a CD matrix from one header would silently override CDELT in the other.
"""

import re

from astropy.io import fits

from hisadask.io.reading.notes import Notes
from hisadask.note_kinds import NoteKind

NEVER = r"SIMPLE|EXTEND|BITPIX|NAXIS\d*|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|DATAM(IN|AX)|INHERIT|COMMENT|"
AXES = r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|DRVAL|DUNIT|PROJP)\d+|(PC|CD|PV|PS)\d+_?\d+"
AXES += r"|LONG?POLE|LATPOLE|ALTR(VAL|PIX)|WCSAXES"
BEAM = r"(BMAJ|BMIN|BPA)_?\d*|BMM(AJ|AX|IN)"
TELLING = r"BUNIT|BMAJ|SPECSYS|VELREF|RESTFRE?Q|EQUINOX|EPOCH|RADESYS"


def inherit(header: fits.Header, primary: fits.Header, notes: Notes) -> None:
    """Add to an extension's header what it takes from the primary."""

    def keys(pattern: str, source: fits.Header) -> list[str]:
        return [key for key in source if re.fullmatch(pattern, key)]

    barred = "|".join([NEVER, *(group for group in (AXES, BEAM) if keys(group, header))])
    offered = [card for card in primary.cards if not re.fullmatch(barred, card.keyword)]
    offered = [card for card in offered if card.keyword == "HISTORY" or card.keyword not in header]
    if header.get("INHERIT") is True:
        header.extend(offered)
        return

    if "INHERIT" not in header:  # rather than refuse the file, borrow what it cannot be read without, and say so
        needed = ["BUNIT", AXES]
        if "j" in str(header.get("BUNIT", primary.get("BUNIT"))).lower():  # janskys
            needed.append(BEAM)
        if not keys(AXES, header):
            needed.append(TELLING)
        if borrowed := [card for card in offered if re.fullmatch("|".join(needed), card.keyword)]:
            header.extend(borrowed)
            names = ", ".join(card.keyword for card in borrowed[:6])
            if len(borrowed) > 6:
                names += ", ..."
            notes.warn(
                NoteKind.CARDS_INHERITED,
                f"The extension lacks {names}. The primary header's are used, though it has no INHERIT = T; "
                "add that card if they are meant for it.",
            )
    if left := [key for key in keys(TELLING, primary) if key not in header]:
        notes.assume(
            NoteKind.CARDS_NOT_INHERITED,
            f"The primary header's {', '.join(left)} are not used, for want of INHERIT = T.",
        )

"""From a file's bytes to its text."""

import codecs
import re
from typing import NamedTuple

from jaxbiv.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has no long run of accented letters, and none of the pairs that UTF-8 turns into.
_NOT_WESTERN = re.compile("[^\x00-\x7f]{3,}|[\xc2\xc3][\x80-\xbf]")
#: A byte that is not UTF-8, as the error handler "surrogateescape" keeps it.
STRAY = re.compile("[\udc80-\udcff]")
# Such a byte in Windows-1252, or where that has no character, in Latin-1.
_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class Decoded(NamedTuple):
    text: str
    #: For UTF-8 with stray bytes: the same text, with `STRAY` in their places.
    marked: str = ""


def _evident_encoding(head: bytes) -> str | None:
    """The encoding that a byte order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) <= len(head) // 4:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def decode(content: bytes, encoding: str | None) -> Decoded:
    head = content[:4096]
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls or a locked workbook. Save it as .xlsx or CSV.")
    if head.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ")):
        raise InputError("This file is compressed. Unpack it first.")
    known = encoding or _evident_encoding(head)
    cure = "Save it as UTF-8 CSV, or pass encoding=."
    try:
        text, marked = content.decode(known or "utf-8"), ""
    except (ValueError, LookupError) as error:
        if getattr(error, "encoding", None) != "utf-8":
            raise InputError(f"This is not text in a known encoding ({error}). {cure}") from None
        text, marked = _not_quite_utf8(content, certain=bool(known))
    if "\0" in text:
        line = _line(text, text.index("\0"))
        raise InputError(
            f"This is not text in a known encoding: line {line} has a zero byte. {cure}"
        )
    return Decoded(*(part.lstrip("\ufeff").rstrip("\x1a") for part in (text, marked)))


def _line(text: str, position: int) -> int:
    return max(text.count(end, 0, position) for end in "\n\r") + 1


def _not_quite_utf8(content: bytes, certain: bool) -> Decoded:
    """Text in a code page is seldom UTF-8 by chance, so a few bad bytes among good are strays."""
    marked = content.decode("utf-8", "surrogateescape")
    strays = len(marked) - len(content.decode("utf-8", "ignore"))
    good = len(marked) - len(content.decode("ascii", "ignore")) - strays
    if certain or good >= strays:
        return Decoded(STRAY.sub(lambda byte: _WESTERN[ord(byte[0])], marked), marked)
    try:
        text = content.decode("cp1252")
    except UnicodeError:
        text = content.decode("ascii", "surrogateescape").translate(_WESTERN)
    if odd := _NOT_WESTERN.search(text):
        warn(
            f"The file is not UTF-8, and as Windows-1252 line {_line(text, odd.start())} reads "
            f"{odd[0]!r}. Numbers are not affected. For the right labels, name its code page with "
            "encoding=."
        )
    return Decoded(text)

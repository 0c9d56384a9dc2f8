"""Which encoding a text file has."""

import codecs
from collections.abc import Collection
from contextlib import suppress

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins it
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950)]
# From the stand-ins that errors="surrogateescape" leaves to the letters of Western Windows.
STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def find_encoding(top: bytes, given: str | None, expect: Collection[str]) -> str:
    """Choose by the first bytes of a file. A code page is known by the words in `expect` that it spells."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if top.startswith(mark):
            return encoding
    if given is not None:
        try:
            "".encode(given)
            return codecs.lookup(given).name
        except LookupError:
            raise ValueError(f"Unknown encoding {given!r}. Use a name such as utf-8, cp1251 or shift_jis.") from None
    even, odd = top[0:4096:2].count(0), top[1:4096:2].count(0)
    if abs(even - odd) > min(len(top), 4096) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    words = [word.casefold() for word in expect if not word.isascii()]

    def words_found(encoding: str) -> int:
        with suppress(UnicodeDecodeError):
            text = codecs.getincrementaldecoder(encoding)().decode(top).casefold()
            return sum(word in text for word in words[:20])
        return 0

    return max(["utf-8", *CODE_PAGES], key=words_found) if words else "utf-8"

"""From the bytes of a file to its text, with a note wherever the encoding had to be guessed."""

import codecs
import re

from jaxcr.core.errors import DataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def decode(content: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) // 4:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8"), ()
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise DataError(f"the file is not {encoding} text ({error}): give its encoding= (--encoding)") from None
    mixed = content.decode("utf-8", "surrogateescape")
    stray, sound = (len(re.findall(each, mixed)) for each in ("[\udc80-\udcff]", "[^\x00-\x7f\udc80-\udcff]"))
    if sound > 2 * stray:  # UTF-8 into which something was pasted
        mended = re.sub("[\udc80-\udcff]", lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), mixed)
        return mended, (f"{stray} byte(s) are not UTF-8, and were taken as cp1252",)
    from charset_normalizer import from_bytes

    # A few accented letters cannot tell code pages apart, so prefer the commonest, cp1252.
    guess = None if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content) else from_bytes(content).best()
    encoding = guess.encoding if guess is not None else "cp1252"
    note = f"text is not UTF-8, and was taken as {encoding}; if labels look wrong, give --encoding"
    return decode(content, encoding)[0], (note,)

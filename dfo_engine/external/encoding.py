"""Recognition of the encodings in which editors and simulators write text."""

import codecs

#: Bytes from the start of a file that suffice to recognise its encoding.
HEAD_BYTES = 4096

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def detect_encoding(data: bytes) -> str:
    """Name the codec of text that starts with `data`; it decodes a byte-order mark as U+FEFF.

    All that is not UTF-16 or UTF-32 counts as UTF-8, with which the legacy code pages share their
    digits, signs and braces.
    """
    head = data[:HEAD_BYTES]
    # Wide text has a zero in every digit, space and line end. Without them a mark is stray bytes.
    if head.count(0) <= len(head) / 16:
        return "utf-8"
    for mark, encoding in _WIDE_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # no mark, but most high bytes are zero
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"

"""Detects the character encoding of a text file."""

import codecs
import re
from dataclasses import dataclass

# A UTF-32 byte order mark can start with a UTF-16 one, so UTF-32 is tried first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
GREEK_CODE_PAGE = "cp1253"
NON_LATIN_CODE_PAGES = ["cp1251", GREEK_CODE_PAGE, "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]


@dataclass(frozen=True)
class Encoding:
    """A file's encoding. It is a guess if it is a legacy code page, since nothing in a file identifies one for sure."""

    name: str
    guessed: bool = False


def detect_encoding(lines: bytes) -> Encoding:
    """Detect a file's encoding from a sample: its first lines, or later lines that turned out not to be UTF-8."""
    for mark, name in BYTE_ORDER_MARKS.items():
        if lines.startswith(mark):
            return Encoding(name)
    # In UTF-16, every other byte of ASCII text is zero.
    for name, zero_offset, letter_offset in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if lines[zero_offset::2].count(0) > len(lines) / 8 > 2 * lines[letter_offset::2].count(0):
            return Encoding(name)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(lines)
    except UnicodeDecodeError:
        # A few bad lines mean a damaged UTF-8 file. Reading all of it as a code page would garble the other lines.
        is_utf8 = [line.decode(errors="ignore").encode() == line for line in lines.splitlines() if not line.isascii()]
        if 2 * sum(is_utf8) < len(is_utf8):
            return _guess_code_page(lines)
    return Encoding("utf-8")


def _guess_code_page(lines: bytes) -> Encoding:
    """Guess the legacy code page of text that is not Unicode.

    Western European text has single accented letters among ASCII ones. Other scripts have whole non-ASCII words.
    """
    non_ascii_runs = re.findall(rb"[\x80-\xff]+", lines)
    if sum(len(run) for run in non_ascii_runs if len(run) > 2) > sum(map(len, non_ascii_runs)) / 2:
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[@-~]*[\x80-\xff][@-\xff]*", lines))
        # The byte 0xE0 is one of the commonest letters in Russian, and one of the rarest in Greek.
        candidates = [name for name in NON_LATIN_CODE_PAGES if name != GREEK_CODE_PAGE or b"\xe0" not in words]
        if best := from_bytes(words, cp_isolation=candidates).best():
            return Encoding(best.encoding, guessed=True)
    return Encoding("cp1252", guessed=True)

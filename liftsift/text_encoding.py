"""Which encoding a file of text is in."""

import codecs
import re
from dataclasses import dataclass

# UTF-32's marks start with UTF-16's, so they come first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]


@dataclass(frozen=True)
class Encoding:
    """Nothing in a file tells one code page from another for sure, so those are `guessed`."""

    name: str
    guessed: bool = False


def detect_encoding(lines: bytes) -> Encoding:
    """From a file's first lines, or from others that are not UTF-8."""
    if marked := next((name for mark, name in MARKS.items() if lines.startswith(mark)), None):
        return Encoding(marked)
    for name, zeros, letters in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if lines[zeros::2].count(0) > len(lines) / 8 > 2 * lines[letters::2].count(0):
            return Encoding(name)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(lines)
    except UnicodeDecodeError:
        # A few bad lines in a UTF-8 file are damage. Reading it all as a code page would garble the rest.
        sound = [line.decode(errors="ignore").encode() == line for line in lines.splitlines() if not line.isascii()]
        if 2 * sum(sound) < len(sound):
            return _code_page(lines)
    return Encoding("utf-8")


def _code_page(lines: bytes) -> Encoding:
    """Western text has its accents among plain letters. Other scripts have whole words of high bytes."""
    runs = re.findall(rb"[\x80-\xff]+", lines)
    if sum(len(run) for run in runs if len(run) > 2) > sum(map(len, runs)) / 2:
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[@-~]*[\x80-\xff][@-\xff]*", lines))
        # This byte is among the commonest letters in Russian, and the rarest in Greek.
        options = [name for name in OTHER_SCRIPTS if name != "cp1253" or b"\xe0" not in words]
        if best := from_bytes(words, cp_isolation=options).best():
            return Encoding(best.encoding, guessed=True)
    return Encoding("cp1252", guessed=True)

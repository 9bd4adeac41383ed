"""Reading a text file in whatever encoding it was saved."""

import codecs
import difflib
from pathlib import Path

from hpc_hybrid.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    b"PK\x03\x04": "a spreadsheet or another zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x89HDF": "an HDF5 file",
    b"\x1f\x8b": "compressed with gzip",
    b"MATLAB ": "a MATLAB file",
}
# Code pages agree on digits and punctuation, so the choice only ever affects names.
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950")
CODE_PAGES += ("mac_roman", "cp437", "cp850", "latin_1")


def read_bytes(path: Path) -> bytes:
    """The file's content, or an InputError that says why there is none."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist.{_neighbour(path)}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"The file {path} cannot be read: {reason}.") from None


def decode(content: bytes, path: Path) -> tuple[str, str]:
    """The text, with every line ended by \\n, and the name of its encoding."""
    for start, kind in _FOREIGN.items():
        if content.startswith(start):
            raise InputError(f"{path} is {kind}, not text. Save or export it as a text file.")
    if unicode := _unicode_encoding(content):
        try:
            text, encoding = content.decode(unicode), unicode
        except UnicodeDecodeError as error:
            raise InputError(
                f"{path} starts as {unicode.upper()} text but is damaged at byte {error.start}. "
                "Save it again, as UTF-8."
            ) from None
    else:
        text, encoding = _first_that_fits(content.removeprefix(codecs.BOM_UTF8))
    # Joined files carry marks in the middle, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} holds binary data, not text. Save or export it as a text file.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that goes with every ASCII character.
    even, odd = content[0:4096:2], content[1:4096:2]
    if odd.count(0) > len(odd) / 2 > 5 * even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > 5 * odd.count(0):
        return "utf-16-be"
    return None


def _first_that_fits(content: bytes) -> tuple[str, str]:
    for encoding in ("utf-8", "cp1252"):
        try:
            return content.decode(encoding), encoding
        except UnicodeDecodeError:
            continue
    return content.decode("latin_1"), "latin_1"


def _neighbour(path: Path) -> str:
    try:
        names = [entry.name for entry in path.parent.iterdir()]
    except OSError:
        return ""
    nearest = difflib.get_close_matches(path.name, names, n=1, cutoff=0.7)
    return f" Did you mean '{nearest[0]}'?" if nearest and nearest[0] != path.name else ""

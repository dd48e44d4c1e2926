"""Read text files as editors and spreadsheets save them."""

import codecs
import unicodedata
from pathlib import Path

from pollctl_fem.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text with plain newlines.

    A file that is not Unicode is read as Windows-1252 unless `encoding` says otherwise. Numbers
    and keys are the same in every code page; a name that the guess garbles matches no filter
    and no path, and so is reported where it is used.
    """
    data = read_bytes(path)
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and b"\0" in data[:4]:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    chosen = marked or encoding
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"{path}: no encoding is called {chosen!r}. Try 'cp1250'.") from None
    except UnicodeDecodeError:
        if chosen:
            raise InputError(f"{path} is not valid {chosen} text. Save it as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file. Export it as text, in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\0\x1a")


def comparable(value: object) -> str:
    """A name or number without the differences of case, spacing, Unicode form and a full stop."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return " ".join(unicodedata.normalize("NFKC", str(value)).casefold().split()).rstrip(".")

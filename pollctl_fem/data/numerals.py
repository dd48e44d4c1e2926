"""Read a column of numbers, whichever marks it uses for decimals and thousands."""

import re
import unicodedata
from collections.abc import Iterable

_DASHES = str.maketrans("−–", "--")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_OTHER = {".": ",", ",": "."}


def _plain(cell: str) -> str:
    """Without a degree sign at the end, or spaces and apostrophes between thousands."""
    if any(letter.isdigit() and not letter.isdecimal() for letter in cell):  # as in 10⁶
        return cell
    text = unicodedata.normalize("NFKC", cell).translate(_DASHES).removesuffix("°").strip()
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text)


def _grouped(text: str, mark: str) -> bool:
    """Whether `mark` could separate thousands in this text."""
    pattern = rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{_OTHER[mark]}]\d*)?"
    return re.fullmatch(pattern, text) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that the first telling cell proves. 1.234 proves nothing."""
    for cell in cells:
        text = _plain(cell)
        marks = re.findall("[.,]", text)
        if len(marks) > 1:
            return marks[-1] if marks[-1] != marks[0] else _OTHER[marks[0]]
        if marks and not _grouped(text, marks[0]):
            return marks[0]
    return None


def number(cell: str, decimal: str | None, thousands: bool) -> float:
    """The cell's value. Without `thousands`, the other mark is an error and not a separator."""
    text = _plain(cell)
    if decimal is None:  # nothing in the file tells
        decimal = "," if _grouped(text, ".") else "."
    if _grouped(text, _OTHER[decimal]):
        if not thousands:
            raise ValueError('is ambiguous. Add decimal = "." or "," to the field')
        text = text.replace(_OTHER[decimal], "")
    plain = text.replace(decimal, ".")
    if _OTHER[decimal] in text or not _NUMBER.fullmatch(plain) or abs(float(plain)) > 1e300:
        raise ValueError(f"is not a number such as 12{decimal}5. Correct it, or delete the row")
    return float(plain)

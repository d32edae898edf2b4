"""Text files as people, Windows and spreadsheets save them."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

#: A line's number, counted from 1, and its text.
Line = tuple[int, str]

UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?{UNSIGNED}", re.ASCII)
_COMPLEX = re.compile(rf"\(?(?:([-+]?{UNSIGNED})(?=[-+]))?([-+]?{UNSIGNED})[ijIJ]\)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"[(\[]?(?:1|(?:1 ?/)?(?:[^\d#?]|(?<=[^\W\d])(?:\^-?|-)[12])*|#)[)\]]?")
_NOT_UNIT = re.compile(r"[-+]?(?:nan|inf\w*|(?-i:[IXYZ]+))|\W*(?-i:[IXYZ]+)\W*", re.IGNORECASE)
# The zero bytes of UTF-16 with no byte-order mark are counted among this many.
_SNIFFED_BYTES = 200
# A message quotes at most this many characters of a file.
_LONGEST_QUOTE = 60
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000\f", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u00b7\u00d7\u22c5\u2297", "*")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in any complaint about its content."""
    try:
        yield
    except RecursionError:
        raise ValueError(f"Cannot read {path}: it is nested too deeply.") from None
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"Cannot read {path}: {error}") from None


def read_bytes(path: Path, limit: int) -> bytes:
    with path.open("rb") as file:
        content = b"" if path.stat().st_size > limit else file.read(limit + 1)
    if max(path.stat().st_size, len(content)) > limit:
        raise ValueError(f"it is larger than the limit of {limit >> 20} MiB.")
    return content


def decode(content: bytes) -> str:
    """The text, with plain newlines, minus signs and spaces."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is an archive or a workbook. Save it as CSV.")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8")
    head = content[:_SNIFFED_BYTES]
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"it is broken {encoding} text. Save it again as UTF-8.") from None
        # The data itself is ASCII, so a wrong code page can spoil only titles and comments.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is not a text file.")
    if not text.strip():
        raise ValueError("it is empty.")
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(_LOOKALIKES)


def split_comments(text: str) -> tuple[list[Line], list[Line]]:
    """The lines with content, and the whole-line comments. Empty rows are in neither."""
    lines = []
    comments = []
    for number, line in enumerate(text.split("\n"), 1):
        if comment := re.match(r'[ \t,;"]*(?:#(?![A-Z/]+[!?0]|N/A)|%|//)(.*)', line):
            comments.append((number, comment[1].strip(' \t,;"')))
        elif line.strip(' \t,;|"') and not re.fullmatch(r'"?sep=.?"?\s*', line, re.IGNORECASE):
            lines.append((number, re.split(r" +(?:#|//)|\t# ", line, maxsplit=1)[0].rstrip(" ")))
    return lines, comments


def cells(line: Line, delimiter: str | None) -> list[str]:
    """A row's cells without the empty ones at its end. A delimiter of None means blank space."""
    try:
        row = (
            next(csv.reader([line[1]], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line[1].split()
        )
    except csv.Error as error:
        raise ValueError(f"line {line[0]}: {error}.") from None
    row = [cell.strip(" \t\"'") for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def quoted(text: str) -> str:
    """A short and printable form of a user's text, for a message."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def parse_number(text: str) -> complex | None:
    """A real or complex literal, with either decimal mark, or None."""
    text = text.replace(",", ".").replace("d", "e").replace("D", "e")
    if _NUMBER.fullmatch(text):
        return float(text)
    if found := _COMPLEX.fullmatch(re.sub(r" *([-+()]) *", r"\1", text)):
        return complex(float(found[1] or 0), float(found[2]))
    # A real number in brackets is refused, since a spreadsheet may mean it as negative.
    return None


def looks_grouped(text: str) -> bool:
    """Whether a number such as 1,234 or 1.234 could be a thousand and more."""
    return bool(_GROUPED.fullmatch(text))


def is_units(row: list[str]) -> bool:
    """Whether cells are units, such as 's', '1/Ha' or '-', and not data or broken data."""
    named = any(re.search(r"[^\W\d]|^\W*-\W*$", cell) for cell in row)
    return named and all(_UNIT.fullmatch(cell) and not _NOT_UNIT.fullmatch(cell) for cell in row)


def check_decimal_marks(numbers: Iterable[Line], delimiter: str | None) -> None:
    """Refuse a file in which a comma or a point might separate thousands."""
    first: dict[str, Line] = {}
    certain = delimiter == ";"
    for number, text in numbers:
        for mark in ",.":
            if mark in text:
                first.setdefault(mark, (number, text))
        certain = certain or ("," in text and not looks_grouped(text))
    if "," in first and ("." in first or not certain):
        number, text = max(first.values())
        raise ValueError(
            f"line {number}: {quoted(text)} is ambiguous, since the comma or point could separate "
            "thousands. Use one decimal mark throughout, and no thousands separators."
        )


def column_name(cell: str) -> str:
    """A header cell in lower case, without spaces, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=\w) *[(\[].*", "", cell.lower()))

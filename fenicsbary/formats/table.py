"""Tables as people and spreadsheets save them: the separator, the header, comments, and numbers."""

import csv
import io
import logging
import re
from collections.abc import Collection, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.formats.checks import MAX_TABLE_BYTES, Refusal
from fenicsbary.formats.text import contents, plain_text

log = logging.getLogger("fenicsbary")

NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_CELL_ERROR = re.compile(r"#[A-Z/0]+[!?]?|#{4,}")  # of a spreadsheet; not a comment
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 12,500 is twelve and a half, or twelve thousand and more
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_UNIT = re.compile(r"-?|[(\[].*[)\]]|[a-zµμ%°]{1,3}")


class Row(NamedTuple):
    line: int
    fields: list[str]
    is_marked: bool  # by a # that no quotes protect

    @property
    def is_data(self) -> bool:
        return any(map(NUMBER.fullmatch, self.fields))


def read_table(path: Path, known: Collection[str]) -> tuple[list[str], list[Row], str]:
    """The header, if there is one; the rows below it; and the separator. A comment with a `known` name is a header."""
    text = plain_text(contents(path, MAX_TABLE_BYTES)).decode(errors="replace").replace("\N{MINUS SIGN}", "-")
    if "\0" in text:
        raise ValueError("it is not text")
    # The first that cuts numbers out of the top rows. A comma comes late, since it may be a decimal mark.
    for delimiter in "\t;|, ;":
        header, body = _split(list(islice(_rows(text[:50_000], delimiter), 200)), known)
        cut = [len(row.fields) > 1 for row in body if not row.is_marked]
        if len(header) > 1 if "x" in map(name_of, header) else 2 * sum(cut) >= len(cut) > 0:
            break
    if delimiter == "," and not header and (title := _title_of_one_column(text[:50_000], known)):
        is_name = len(name_of(title).split()) == 1
        delimiter = ";" if is_name else ","
        log.warning(
            f'{path.name}: the commas below "{title[:40]}" are read as {"decimal marks" if is_name else "separators"}. '
            "Name the columns x, or x,y, to say which they are."
        )
    return *_split(list(_rows(text, delimiter)), known), delimiter


def name_of(title: str) -> str:
    """That of "X (mm)" or "//X" is x. pandas calls a column without a name "Unnamed: 0" once it has read it."""
    return re.sub(r"\s*[(\[][^,;]*[)\]]$|^unnamed: [\d.]+$", "", title.lower()).strip("\ufeff'/ ")


def is_numbering(fields: list[str]) -> bool:
    """Whether the numbers among them are 0, 1, 2 and so on, as pandas names rows and columns by default."""
    numbers = filter(NUMBER.fullmatch, fields)
    return all(word == str(i) for i, word in enumerate(numbers))


def numbers_in(path: Path, body: list[Row], columns: list[int], width: int, delimiter: str) -> Array:
    """(row, column)."""
    for line, row, _ in body:
        if not max(columns) < len(row) <= width:
            cure = "Fill in the rest." if len(row) < width else "With decimal commas, put semicolons between values."
            raise Refusal(f"line {line} has {len(row)} values, not {width}.\n  {cure}")
    words = [row.fields[i] for row in body for i in columns]

    def refusal(word: str, text: str) -> Refusal:
        return Refusal(f"line {body[words.index(word) // len(columns)].line}: {word[:40]!r} {text}")

    if commas := [word for word in words if "," in word]:
        grouped = delimiter != ";" and all(map(_GROUPED.fullmatch, commas))
        if grouped or any("." in word for word in words):
            raise refusal(commas[0], "may have a decimal comma or a thousands mark.\n  Write it as in 1234.5.")
    numbers = np.fromiter(map(_number, words), np.float64, len(words))
    if len(bad := np.flatnonzero(~(abs(numbers) < 1e100))):
        raise refusal(words[bad[0]], "is not a finite number.\n  Correct it, or remove the row.")
    if delimiter != "," and (word := _grouped_number(words)):
        log.warning(
            f"{path.name}: {word} is read as {_number(word):g}, not as {re.sub('[.,]', '', word)}. "
            "If it has a thousands mark, save the table without those."
        )
    return numbers.reshape(len(body), -1)


def _grouped_number(words: list[str]) -> str | None:
    """A number that may have a thousands mark, unless another, such as 0,5, shows that the mark is decimal."""
    if not all(_GROUPED.fullmatch(word) for word in words if "," in word or "." in word):
        return None
    marked = list(filter(_GROUPED.fullmatch, words))
    # With points and no whole number among them, these are just numbers printed to three decimals.
    return marked[0] if marked and ("," in marked[0] or len(marked) < len(words)) else None


def _title_of_one_column(text: str, known: Collection[str]) -> str | None:
    """The line above the numbers, if it has one field and each row below it may be one number, as 1,5 may."""
    header, body = _split(list(islice(_rows(text, ";"), 200)), known)
    rows = [row.fields for row in body if not row.is_marked]
    is_column = all(len(fields) == 1 and _DECIMAL_COMMA.fullmatch(fields[0]) for fields in rows)
    return header[0] if is_column and len(header) == 1 and "," not in header[0] else None


def _number(word: str) -> float:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return np.nan


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Each record's fields, without empty ones at its end. A comment is one line, whatever quotes it has."""
    lines = enumerate(io.StringIO(text), 1)
    for number, line in lines:
        is_marked = line.lstrip().startswith("#")
        if '"' in line or delimiter == " ":
            record = [line] if is_marked else chain([line], (more for _, more in lines))
            fields = list(map(str.strip, next(csv.reader(record, delimiter=delimiter, skipinitialspace=True))))
        else:
            fields = list(map(str.strip, line.split(delimiter)))
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            yield Row(number, fields, is_marked and not (fields[1:] and _CELL_ERROR.fullmatch(fields[0])))


def _split(rows: list[Row], known: Collection[str]) -> tuple[list[str], list[Row]]:
    """Titles above the header are dropped, and so is a row of units below it."""
    for index, row in enumerate(rows[:200]):
        if not (row.is_marked or row.is_data) and "x" in map(name_of, row.fields):
            has_units = any(not r.is_data and all(map(_UNIT.fullmatch, r.fields)) for r in rows[index + 1 : index + 2])
            return row.fields, rows[index + 1 + has_units :]
    start = next((i for i, row in enumerate(rows) if row.is_data and not row.is_marked), len(rows))
    if rows[start + 1 :] and is_numbering(top := rows[start].fields):
        # Beside an unnamed index or a named column, the numbers 0, 1 can only be pandas' default names.
        pairs = zip(top, rows[start + 1].fields)
        if not name_of(top[0]) or any(name_of(title) in known and NUMBER.fullmatch(word) for title, word in pairs):
            return top, rows[start + 1 :]
    width, plain = len(rows[start].fields) if rows[start:] else 0, list[list[str]]()
    for row in reversed(rows[:start] if width else []):
        if not row.is_marked:
            plain.append(row.fields if len(row.fields) >= width else [])
        # NumPy writes a header as a comment, with whatever separator it was given.
        names = [row.fields[0].lstrip("# "), *row.fields[1:]]
        for header in (names, names[not names[0] :], re.findall(r"[^\s,;]+", " ".join(names))):
            if len(header) == width and not row.is_data and any(name_of(title) in known for title in header):
                return header, rows[start:]
    has_units = len(plain) > 1 and bool(plain[1]) and all(map(_UNIT.fullmatch, plain[0]))
    return plain[has_units] if plain else [], rows[start:]

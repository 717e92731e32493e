"""The cells of an .xlsx file that hold values, as a stream.

openpyxl's readers fill in the empty cells. Its streaming one also hides merged cells and whether a
saved result is a formula's, and neither opens Excel's strict format. So the XML is walked here.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from functools import cached_property
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils.cell import column_index_from_string, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel
from openpyxl.utils.escape import unescape

from seqstan.inputs.cells import UNCALCULATED, Cell, tidy

_TRUE = ("1", "true")
_EAST_ASIAN_DATES = {*range(27, 37), *range(50, 59)}  # built-in formats that openpyxl lacks
_CHUNK = 1 << 22
_EMPTY_ROWS = re.compile(rb'<row r="[^>]*+>(?:<c [^>]*+(?<=/)>)*+</row>')


class Sheet(NamedTuple):
    title: str
    visible: bool
    part: str


class _WithoutEmptyRows:
    """A format that is filled down a sheet leaves a million rows, which are slow to parse."""

    def __init__(self, part: IO[bytes]) -> None:
        self._part = part

    def read(self, size: int = -1) -> bytes:
        while chunk := self._part.read(size):
            if kept := _EMPTY_ROWS.sub(b"", chunk):
                return kept
        return b""


class Workbook:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        main = self._part(self._links(""), "officeDocument") or ""
        book, self._parts = fromstring(archive.read(main)), self._links(main)
        self.sheets = []
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            (link,) = (value for key, value in sheet.items() if key.endswith("}id"))
            kind, part = self._parts[link]
            if kind == "worksheet":
                visible = sheet.get("state", "visible") == "visible"
                self.sheets.append(Sheet(sheet.attrib["name"], visible, part))
        settings = {key: value for child in book for key, value in child.items()}
        self._epoch = MAC_EPOCH if settings.get("date1904") in _TRUE else WINDOWS_EPOCH
        # Programs that cannot calculate save 0 for each formula, and ask Excel to do it on opening.
        self._stale = settings.get("fullCalcOnLoad") in _TRUE or (
            settings.get("calcMode") == "manual" and settings.get("calcOnSave", "1") not in _TRUE
        )

    def count_values(self, sheet: Sheet) -> int:
        """From their closing tags, which is many times quicker than parsing. It may miss a few."""
        with self._archive.open(sheet.part) as part:
            return sum(
                chunk.count(b"</v>") + chunk.count(b"</is>") + chunk.count(b":v>") // 2
                for chunk in iter(lambda: part.read(_CHUNK), b"")
            )

    def rows(
        self, sheet: Sheet, merged: list[tuple[int, ...]]
    ) -> Iterator[tuple[int, dict[int, Cell]]]:
        """Each row with a value: its number from 1, and its values by column from 0.

        `merged` receives each merged range's first column and row and its last, all from 1.
        """
        number = 0
        with self._archive.open(sheet.part) as part:
            for _, element in iterparse(_WithoutEmptyRows(part)):
                if element.tag.endswith("}row"):
                    number = int(float(element.get("r", number + 1)))
                    if any(map(len, element)) and (values := self._values(element)):
                        yield number, values
                    element.clear()
                elif element.tag.endswith("}mergeCell"):
                    merged.append(range_boundaries(element.attrib["ref"]))

    def _values(self, row: Element) -> dict[int, Cell]:
        space, values, column = row.tag.removesuffix("row"), {}, 0
        for cell in row:
            letters = cell.get("r", "").rstrip("0123456789")
            column = column_index_from_string(letters) if letters else column + 1
            if len(cell) and (value := self._value(cell, space)) != "":
                values[column - 1] = value
        return values

    def _value(self, cell: Element, space: str) -> Cell:
        kind, saved = cell.get("t", "n"), cell.findtext(space + "v")
        # A formula that gave empty text has the type "str". With none, it was never calculated.
        if cell.find(space + "f") is not None and (self._stale or not (saved or kind == "str")):
            return UNCALCULATED
        if (inline := cell.find(space + "is")) is not None:
            return _text(inline, space)
        if not saved:
            return ""
        if kind == "s":
            return self._strings[int(saved)]
        if kind == "b":
            return str(saved in _TRUE)
        if kind != "n":
            return tidy(saved)
        if int(cell.get("s") or 0) not in self._date_styles:
            return float(saved)
        try:
            return str(from_excel(float(saved), self._epoch)).removesuffix(" 00:00:00")
        except (OverflowError, ValueError):
            return "#VALUE!"

    @cached_property
    def _strings(self) -> list[str]:
        strings = []
        if name := self._part(self._parts, "sharedStrings"):
            with self._archive.open(name) as part:
                for _, element in iterparse(part):
                    if element.tag.endswith("}si"):
                        strings.append(_text(element, element.tag.removesuffix("si")))
                        element.clear()
        return strings

    @cached_property
    def _date_styles(self) -> set[int]:
        if not (name := self._part(self._parts, "styles")):
            return set()
        styles = fromstring(self._archive.read(name))
        formats = dict.fromkeys(_EAST_ASIAN_DATES, "yyyy") | BUILTIN_FORMATS
        for custom in styles.iterfind("{*}numFmts/{*}numFmt"):
            formats[int(custom.attrib["numFmtId"])] = custom.attrib["formatCode"]
        return {
            position
            for position, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
            if is_date_format(formats.get(int(style.get("numFmtId", 0))))
        }

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the name of each part that this one refers to."""
        folder, name = posixpath.split(part)
        links = fromstring(self._archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
        return {
            link.attrib["Id"]: (
                posixpath.basename(link.attrib["Type"]),
                posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in links
        }

    @staticmethod
    def _part(links: dict[str, tuple[str, str]], kind: str) -> str | None:
        return next((name for own, name in links.values() if own == kind), None)


def _text(element: Element, space: str) -> str:
    """Plain or in formatted runs, and without its phonetic guide."""
    runs = [element, *element.findall(space + "r")]
    return tidy(unescape("".join(run.findtext(space + "t", "") for run in runs)))

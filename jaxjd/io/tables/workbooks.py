"""Excel workbooks, old and new."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from jaxjd.io.tables import rows as grid
from jaxjd.io.tables.cells import UNSAVED
from jaxjd.io.tables.rows import Grid, Percent

Page = TypeVar("Page")
_MOST_XLSX_ELEMENTS = 20_000_000
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]{1,3})(\d{1,9}):[A-Z]{1,3}(\d{1,9})""")
# A formula with no value after it. One that gave empty text is marked as a string.
_BARE_FORMULA = re.compile(
    rb"""<c r=["']([A-Z]{1,3})(\d{1,9})["'](?![^<>]*t=["']str)[^<>]*>"""
    rb"<f[^<>]*(?:/>|>[^<>]*</f>)(?:<v ?/>|<v></v>)?</c>"
)


class Merged(NamedTuple):
    """Cells of one column that show as one. The lines count from 1, and the column from 0."""

    column: int
    first: int
    last: int


def is_xlsx(archive: zipfile.ZipFile) -> bool:
    return "[Content_Types].xml" in archive.namelist()


def read(name: str, data: bytes, sheet: str | None) -> Grid:
    """The one sheet with data, or the one named."""
    lines = _xlsx_lines if data.startswith(b"PK") else _xls_lines
    try:
        return Grid(name, grid.as_rows(name, enumerate(lines(name, data, sheet), 1)))
    except (
        Exception
    ) as error:  # A damaged workbook fails in its library, zipfile or the XML parser.
        if str(error).startswith(name):
            raise
        raise ValueError(f"{name} is not a readable workbook ({error}). Save it as CSV") from None


def _chosen(name: str, pages: Mapping[str, Page], sheet: str | None) -> Page:
    chosen = [page for title, page in pages.items() if sheet in (None, title)]
    if len(chosen) != 1:
        titles = ", ".join(map(repr, pages)) or "none"
        raise ValueError(f"{name} has these sheets with data: {titles}. Choose one with sheet=")
    return chosen[0]


def _as_shown(value: Any, number_format: str) -> Any:
    """Marks a percentage. A % that is quoted or escaped in the format is only a suffix."""
    scaled = "%" in number_format and "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format)
    return Percent(value) if scaled and type(value) in (int, float) else value


def _xlsx_lines(name: str, data: bytes, sheet: str | None) -> Iterator[list[Any]]:
    import openpyxl

    def filled(page: Any) -> bool:
        page.reset_dimensions()  # A file may claim any size.
        rows = page.iter_rows(max_row=200, values_only=True)
        return any(row.count(None) < len(row) for row in rows)

    _check_xlsx(name, data)
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    page: Any = _chosen(name, {page.title: page for page in book.worksheets if filled(page)}, sheet)
    with page._get_source() as source:  # When it only reads, openpyxl tells of neither.
        xml = source.read()
    merged = [Merged(_column(c), int(top), int(end)) for c, top, end in _MERGED.findall(xml)]
    bare = {(int(line), _column(letters)) for letters, line in _BARE_FORMULA.findall(xml)}
    del xml

    def value(line: int, column: int, cell: Any) -> Any:
        if cell.value is None:
            return UNSAVED if (line, column) in bare else None
        return _as_shown(cell.value, cell.number_format)

    rows = enumerate(page.iter_rows(), 1)
    yield from _filled_down(([value(n, *x) for x in enumerate(row)] for n, row in rows), merged)


def _column(letters: bytes) -> int:
    return grid.column_number(letters.decode()) - 1


def _filled_down(rows: Iterable[list[Any]], merged: list[Merged]) -> Iterator[list[Any]]:
    """Gives each row the merged cells beside it. A row with nothing of its own only adds height."""
    waiting = sorted(merged, key=lambda cells: -cells.first)
    shown: dict[int, tuple[int, Any]] = {}
    for line, row in enumerate(rows, 1):
        shown = {column: held for column, held in shown.items() if held[0] >= line}
        if any(x not in (None, "") for x in row):
            row += [None] * (max(shown, default=0) + 1 - len(row))
            for column, (_, value) in shown.items():
                row[column] = value
        while waiting and waiting[-1].first <= line:
            if (cells := waiting.pop()).column < len(row):
                shown[cells.column] = cells.last, row[cells.column]
        yield row


def _check_xlsx(name: str, data: bytes) -> None:
    """Finds each sheet's extent in its XML, since openpyxl fills every gap with cells."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        grid.check_limit(name, sum(m.file_size for m in members), grid.MAX_BYTES, "bytes")
        for member in members:
            xml = archive.read(member)
            grid.check_limit(name, xml.count(b"<") // 2, _MOST_XLSX_ELEMENTS, "XML elements")
            if b"sheetData" in xml:
                rows = map(int, set(re.findall(rb"""row r=["'](\d{1,12})""", xml)))
                columns = map(bytes.decode, set(re.findall(rb"""c r=["']([A-Z]{2,9})""", xml)))
                widest = max(map(grid.column_number, columns), default=1)
                grid.check_extent(name, max(rows, default=1), widest)


def _xls_lines(name: str, data: bytes, sheet: str | None) -> Iterator[list[Any]]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    page = _chosen(name, {page.name: page for page in book.sheets() if page.nrows}, sheet)
    formats = [book.format_map[style.format_key].format_str for style in book.xf_list]

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return _as_shown(cell.value, formats[cell.xf_index])

    merged = [Merged(left, top + 1, end) for top, end, left, _ in page.merged_cells]
    yield from _filled_down(([*map(value, page.row(n))] for n in range(page.nrows)), merged)

"""Excel workbooks, old and new."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from jaxjd.io.tables import rows as grid
from jaxjd.io.tables.cells import UNSAVED
from jaxjd.io.tables.rows import From1904, Grid, Percent

Page = TypeVar("Page")
_MOST_XLSX_ELEMENTS = 20_000_000
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]{1,3})(\d{1,9}):[A-Z]{1,3}(\d{1,9})""")
# A formula with no value after it, or with 0. One that gave empty text is marked as a string.
_BARE_FORMULA = re.compile(
    rb"""<c r=["']([A-Z]{1,3})(\d{1,9})["'](?![^<>]*t=["']str)[^<>]*>"""
    rb"<f[^<>]*(?:/>|>[^<>]*</f>)(?:<v ?/>|<v>(0?)</v>)?</c>"
)
_CALCULATES_ON_LOADING = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
# A cell that holds something. One with a format alone closes itself, or has nothing inside.
_FILLED = re.compile(rb"""c r=["']([A-Z]{1,9})(\d{1,12})["'][^<>]*(?<!/)>(?!</)""")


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


def _as_shown(value: Any, number_format: str, is_from_1904: bool) -> Any:
    """Marks a percentage. A % that is quoted or escaped in the format is only a suffix."""
    if type(value) not in (int, float):
        return value
    scaled = "%" in number_format and "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format)
    return Percent(value) if scaled else From1904(value) if is_from_1904 else value


def _xlsx_lines(name: str, data: bytes, sheet: str | None) -> Iterator[list[Any]]:
    from openpyxl.reader.excel import ExcelReader

    def filled(page: Any) -> bool:
        page.reset_dimensions()  # A file may claim any size.
        rows = page.iter_rows(max_row=200, values_only=True)
        return any(row.count(None) < len(row) for row in rows)

    _check_xlsx(name, data)
    reader: Any = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
    reader.read()
    book, paths = reader.wb, {one.name: link.target for one, link in reader.parser.find_sheets()}
    page = _chosen(name, {page.title: page for page in book.worksheets if filled(page)}, sheet)
    # When it only reads, openpyxl tells of neither merged cells nor formulas.
    xml = reader.archive.read(paths[page.title])
    merged = [Merged(_column(c), int(top), int(end)) for c, top, end in _MERGED.findall(xml)]
    # A program that cannot calculate writes 0, and asks for a calculation on loading.
    is_uncalculated = _CALCULATES_ON_LOADING.search(
        reader.archive.read(reader.parser.workbook_part_name)
    )
    unsaved = {
        (int(line), _column(letters))
        for letters, line, zero in _BARE_FORMULA.findall(xml)
        if is_uncalculated or not zero
    }
    height, width = _extent(name, xml)
    del xml

    def value(line: int, column: int, cell: Any) -> Any:
        if (line, column) in unsaved:
            return UNSAVED
        return (
            None
            if cell.value is None
            else _as_shown(cell.value, cell.number_format, book.epoch.year == 1904)
        )

    rows = enumerate(page.iter_rows(max_row=height or None, max_col=width or None), 1)
    yield from _filled_down(([value(n, *x) for x in enumerate(row)] for n, row in rows), merged)


def _extent(name: str, xml: bytes) -> tuple[int, int]:
    """The last row and column that hold anything, or zeros if the cells do not say where they are."""
    height, columns = 0, set()
    for cell in _FILLED.finditer(xml):
        height = max(height, int(cell[2]))
        columns.add(cell[1])
    width = max((_column(letters) + 1 for letters in columns), default=0)
    last_row = max(map(int, re.findall(rb"""row r=["'](\d{1,12})""", xml)), default=0)
    grid.check_extent(name, height or last_row, width)  # openpyxl fills every gap with cells.
    return height, width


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
    """Its size, before openpyxl parses any of it."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        grid.check_limit(name, sum(m.file_size for m in members), grid.MAX_BYTES, "bytes")
        for member in members:
            xml = archive.read(member)
            grid.check_limit(name, xml.count(b"<") // 2, _MOST_XLSX_ELEMENTS, "XML elements")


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
        return _as_shown(cell.value, formats[cell.xf_index], book.datemode == 1)

    merged = [Merged(left, top + 1, end) for top, end, left, _ in page.merged_cells]
    yield from _filled_down(([*map(value, page.row(n))] for n in range(page.nrows)), merged)

"""Excel workbooks, old and new."""

import io
import re
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from jaxjd.io.tables import rows as grid
from jaxjd.io.tables.rows import Grid, Percent

Page = TypeVar("Page")
_MOST_XLSX_ELEMENTS = 20_000_000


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
    page = _chosen(name, {page.title: page for page in book.worksheets if filled(page)}, sheet)
    for row in page.iter_rows():
        yield [
            None if (x := cell.value) is None else _as_shown(x, cell.number_format) for cell in row
        ]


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
        if cell.ctype in (xlrd.XL_CELL_ERROR, xlrd.XL_CELL_BOOLEAN):
            return None if cell.ctype == xlrd.XL_CELL_ERROR else bool(cell.value)
        return _as_shown(cell.value, formats[cell.xf_index])

    for n in range(page.nrows):
        yield [value(cell) for cell in page.row(n)]

"""Opens a file or a DataFrame as a grid, going by its content and not its name."""

import gzip
import io
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias, cast

from jaxjd.io.tables import delimited, frames, workbooks
from jaxjd.io.tables.rows import MAX_BYTES, Grid, check_limit

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | IO[bytes] | IO[str] | pd.DataFrame | pd.Series"

_GZIP, _ZIP, _XLS, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"


def load(
    source: Source,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    takes_encoding: bool = True,
) -> Grid:
    """Reads delimited text, JSON, Parquet, xlsx or xls, alone or in a gzip or zip; or a DataFrame.

    `takes_encoding` says whether the user can name one for this file, so that a message may suggest it.
    """
    remedy = "save it as UTF-8" + " or pass encoding=" * takes_encoding
    if hasattr(source, "itertuples"):
        grid = frames.from_frame("the DataFrame", source)
    elif isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            grid = _from_file(Path(source).name, file, encoding, sheet, remedy)
    elif hasattr(source, "read"):
        name = Path(str(getattr(source, "name", "the input"))).name
        grid = _from_file(name, cast(IO[bytes], source), encoding, sheet, remedy)
    else:
        raise TypeError(f"source must be a path or a DataFrame, not {type(source).__name__}")
    return grid if cells is None else grid.within(cells)


def _from_file(
    name: str, file: IO[bytes], encoding: str | None, sheet: str | None, remedy: str
) -> Grid:
    data = read_limited(name, file)
    try:
        if data.startswith(_GZIP):
            data = read_limited(name, gzip.GzipFile(fileobj=io.BytesIO(data)))
        if data.startswith(_ZIP) and not workbooks.is_xlsx(archive := _archive(data)):
            with archive.open(_only_member(name, archive, sheet)) as member:
                data = read_limited(name, member)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, UnicodeError) as error:
        raise ValueError(f"{name} is a damaged archive ({error}). Fetch it again") from None
    if data.startswith((_ZIP, _XLS)):
        return workbooks.read(name, data, sheet)
    if data.startswith(_PARQUET):
        return frames.from_parquet(name, data)
    data, guess = delimited.as_text(name, data, encoding)
    # A wrong guess shows as a bad header or number, so every message about the file says what it was.
    name += f" (read as {guess}; if that is wrong, {remedy})" * bool(guess)
    grid = frames.from_json(name, data) if frames.is_json(data) else delimited.read(name, data)
    return grid._replace(is_guessed=bool(guess))


def read_limited(name: str, file: IO[bytes] | gzip.GzipFile) -> bytes:
    """All of a file, refused as soon as it passes the limit."""
    whole = io.BytesIO()
    while piece := file.read(2**22):
        whole.write(piece.encode() if isinstance(piece, str) else piece)
        check_limit(name, whole.tell(), MAX_BYTES, "bytes")
    return whole.getvalue()


def _archive(data: bytes) -> zipfile.ZipFile:
    if data.count(b"PK\x01\x02") > 10_000:  # Each entry of its index costs memory.
        raise zipfile.BadZipFile("it lists over 10,000 files")
    try:
        return zipfile.ZipFile(io.BytesIO(data))
    except ValueError as error:
        raise zipfile.BadZipFile(error) from None


def _only_member(name: str, archive: zipfile.ZipFile, wanted: str | None) -> zipfile.ZipInfo:
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not Path(member.filename).name.startswith(".")
    ]
    chosen = members if len(members) == 1 else [m for m in members if m.filename == wanted]
    if not chosen:
        listed = ", ".join(repr(member.filename) for member in members[:10]) or "none"
        raise ValueError(f"{name} holds these files: {listed}. Choose one with sheet=")
    if chosen[0].header_offset < 0:
        raise zipfile.BadZipFile("its index is wrong")
    check_limit(name, chosen[0].file_size, MAX_BYTES, "bytes")
    return chosen[0]

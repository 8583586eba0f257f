"""Small files that stand for huge tables, read in a process whose memory is capped."""

import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.support import run_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The cap on data is Linux's")

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
import jax, jaxjd as jd
jax.config.update("jax_enable_x64", True)
for path in sys.argv[1:]:
    try:
        quotes = jd.read_quotes(path, spot=100, rate=0.0)
        print(len(quotes), round(quotes.implied_vol.mean(), 4))
    except ValueError as error:
        print(error)
"""


def far_cell(place):
    workbook, file = openpyxl.Workbook(), io.BytesIO()
    workbook.active["A1"], workbook.active[place] = "strike", 1
    workbook.save(file)
    return file.getvalue()


def zipped(data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("chain.csv", data)
    return file.getvalue()


def write_files_past_the_limits(folder):
    files = {
        "corner.xlsx": far_cell("XFD1048576"),
        "wide.xlsx": far_cell("ZZ900000"),
        "commas.gz": gzip.compress(b"," * 49_000_000, 1),
        "line.gz": gzip.compress(b"," * 20_000_000, 1),
        "rows.gz": gzip.compress(b"1,2\n" * 10_000_000, 1),
        "ragged.gz": gzip.compress(b"a," * 4000 + b"\n1,2" * 1_000_000, 1),
        "bytes.zip": zipped(b"1" * 260_000_000),
        "deep.json": b"[" * 100_000,
        "lists.gz": gzip.compress(b"[" + b"[]," * 15_000_000 + b"[]]", 1),
        "long.parquet": pd.DataFrame({"strike": np.ones(4_000_000)}).to_parquet(),
    }
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return [str(folder / name) for name in files]


def test_files_past_the_limits_are_refused(tmp_path):
    paths = write_files_past_the_limits(tmp_path)
    lines = run_python("-c", CAPPED, *paths).splitlines()
    assert len(lines) == len(paths) and all("the limit is" in line for line in lines), lines


def write_a_million_rows(path):
    from scipy.stats import norm

    days, strike = np.arange(500)[:, None] + 30, np.linspace(85, 115, 2000).round(3)
    total = 0.25 * (days / 365) ** 0.5
    d1 = np.log(100 / strike) / total + total / 2
    price = (100 * norm.cdf(d1) - strike * norm.cdf(d1 - total)).ravel()
    expiry = (np.datetime64("2026-01-14") + days).astype(str).repeat(2000)
    columns = {
        "date": "2026-01-14",
        "expiry": expiry,
        "strike": np.tile(strike, 500),
        "type": "call",
    }
    table = pd.DataFrame(columns | {"bid": 0.99 * price, "ask": 1.01 * price})
    table.to_csv(path, index=False, float_format="%.6f")


@pytest.mark.exhaustive
def test_a_million_rows_are_read(tmp_path):
    write_a_million_rows(tmp_path / "chain.csv")
    assert run_python("-c", CAPPED, str(tmp_path / "chain.csv")) == "1000000 0.25\n"

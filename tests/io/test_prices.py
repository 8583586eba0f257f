import io

import pandas as pd
import pytest

import jaxjd as jd


def read(text):
    return jd.read_prices(io.StringIO(text))


@pytest.mark.parametrize(
    "text",
    [
        "Date,Close,Adj Close\n2024-03-14,9,1200.5\n2024-03-15,9,1210",
        'Date,Close/Last\n03/15/2024,"$1,210.00"\n03/14/2024,"$1,200.50"',
        "Index levels\n\nDATE;SP500\n14.03.2024;1.200,5\n15.03.2024;1.210\nSource: an exchange",
        "Price,Close,High\nTicker,ABC,ABC\nDate,,\n2024-03-14,1200.5,1\n2024-03-15,1210,1",
    ],
)
def test_layouts(text):
    assert read(text).to_dict() == {
        pd.Timestamp("2024-03-14"): 1200.5,
        pd.Timestamp("2024-03-15"): 1210,
    }


def test_intraday():
    prices = read("date,time,last\n2024-03-14,1:05 PM,2\n2024-03-14,09:30,1")
    assert [f"{moment:%H:%M}" for moment in prices.index] == ["09:30", "13:05"] and list(
        prices
    ) == [1, 2]


def test_bad_rows_are_reported():
    with pytest.warns(UserWarning, match="1 missing, 1 not positive, 1 repeated"):
        prices = read(
            "date,close\n2024-01-01,5\n2024-01-02,null\n2024-01-03,0\n2024-01-04,6\n2024-01-04,7"
        )
    assert list(prices) == [5, 7] and prices.attrs["dropped"]["repeated"] == 1

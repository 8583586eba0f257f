"""What the columns of an account's tables mean. A header is matched whole, never by a part of it."""

from collections.abc import Mapping

from jaxjd.io import book_columns
from jaxjd.io.tables.rows import Cell
from jaxjd.io.tables.table import key, named_headers

Columns = dict[str, list[int]]
"""For each meaning, the places of the columns that have it, best first."""

_BOOK = book_columns.HEADERS
# Beside a book's headers. Where two columns have one meaning, the earlier header here wins.
_HEADERS = {
    "quantity": f"quantity qty shares sharesheld quantityheld openquantity {_BOOK['quantity']} netposition",
    "side": _BOOK["side"],
    "multiplier": f"{_BOOK['multiplier']} spc",
    "symbol": f"optioncode occsymbol localsymbol {_BOOK['symbol']} symbolcusip symbolisin securitysymbol"
    " tickersymbol financialinstrument",
    "underlying": _BOOK["underlying"],
    "description": f"{' '.join(book_columns.DESCRIPTIONS)} financialinstrumentdescription securityname"
    " investmentname investment holding cusip isin securityid",
    "strike": _BOOK["strike"],
    "kind": _BOOK["kind"].removesuffix(" type"),
    "expiry": f"{_BOOK['expiry']} exp expdate expires maturitydate",
    "days": f"{_BOOK['days']} daystoexpiration",
    "maturity": _BOOK["maturity"],
    "style": f"{_BOOK['style']} securitytype assettype assetcategory instrumenttype producttype",
    "type": "type",  # Some files give a call or a put here, some a class, and some the kind of account.
    "barrier": f"{_BOOK['barrier']} {_BOOK['knock']} lowerbarrier upperbarrier",
    "mark": f"mark markprice marketprice mktprice midprice currentprice {' '.join(book_columns.MARKS)}"
    " lasttradeprice closingprice settleprice settlementprice shareprice unitprice",
    "bid": "bid bidprice",
    "ask": "ask askprice",
    "value": f"markvalue currentmarketvalue endingvalue endingmarketvalue {' '.join(book_columns.VALUES)}"
    " totalvalue netliq",
    "spot": "underlyingprice underlyinglastprice underlyinglast underlyingmark undprice spot spotprice",
    "currency": "currency currencyprimary ccy localccy localcurrency",
    "exchange_rate": "fxratetobase fxrate exchangerate",
    "date": "reportdate asof asofdate cobdate statementdate valuationdate positiondate",
    "level": "levelofdetail datadiscriminator level rowtype",
    "acquired": "dateacquired acquired acquisitiondate purchasedate opendate lotdate",
    "account": "accountnumber account accountid clientaccountid accountname",
    "trade": "tradedate transactiondate transactiontype timeplaced exectime datetime settlementdate"
    " proceeds commission netamount ordertype poseffect tif status action",
    "other": "header date time amount balance total",  # They only show that a row is a header.
}  # fmt: skip
_BOOK_MEANINGS = {"name": "description"}


class Headers:
    """The known headers, and those that the user named."""

    def __init__(self, columns: Mapping[str, str] | None) -> None:
        meanings = [m for m in (*_HEADERS, *_BOOK_MEANINGS) if m not in ("trade", "other")]
        self.named = {
            key(header): _BOOK_MEANINGS.get(meaning, meaning)
            for meaning, header in named_headers(columns, meanings).items()
        }
        self._known: dict[str, tuple[int, str]] = {h: (-1, m) for h, m in self.named.items()}
        for meaning, headers in _HEADERS.items():
            for rank, header in enumerate(headers.split()):
                self._known.setdefault(header, (rank, meaning))

    def columns(self, row: list[Cell]) -> Columns:
        """Those of a row, if it is taken for a header. A percentage is never a price or a value."""
        known = sorted(
            (*self._known[key(cell)], n)
            for n, cell in enumerate(row)
            if key(cell) in self._known and "%" not in str(cell)
        )
        found: Columns = {}
        for rank, meaning, n in known:
            if rank < 0 or not any(r < 0 and m == meaning for r, m, _ in known):
                found.setdefault(meaning, []).append(n)
        return found

"""What the columns of a table of positions mean. A header is matched whole, never by a part of it."""

from collections.abc import Mapping

from jaxjd.io.tables import units
from jaxjd.io.tables.rows import Cell
from jaxjd.io.tables.table import key, named_headers

Columns = dict[str, list[int]]
"""For each meaning, the places of the columns that have it, best first."""

# Where two columns have one meaning, the earlier header here wins. One with a star is a broker's own
# word. A book, in which two rivals are an error, uses it only where there is no plainer one.
_HEADERS = {
    "quantity": "quantity qty shares* sharesheld* sharequantity* quantityheld* openquantity* position pos"
    " contracts size units netqty netposition*",
    "side": "side buysell longshort direction bs",
    "multiplier": "multiplier mult contractsize lotsize pointvalue valueperpoint contractmultiplier"
    " pricemultiplier sharespercontract spc*",
    "symbol": "optioncode* occsymbol* localsymbol* symbol contractsymbol optionsymbol contract instrument"
    " instrumentname symbolcusip* symbolisin* securitysymbol* tickersymbol* stockticker* stocksymbol*"
    " securityticker* holdingticker* financialinstrument*",
    "underlying": "underlying ticker underlyingsymbol underlyingticker* root",
    "description": "description securitydescription security name financialinstrumentdescription*"
    " securityname* investmentname* investment* holding* cusip* isin* securityid* securityidentifier*",
    "strike": "strike strikeprice exerciseprice optionstrike*",
    "kind": "kind putcall callput optiontype right cp",
    "expiry": "expiry expiration expirationdate expirydate exp* expdate* expires* maturitydate*"
    " optionexpiry*",
    "days": "days dte daystoexpiry daystoexpiration*",
    "maturity": "maturity years timetoexpiry tenor* ttm* t* months*",
    "style": "exercise style exercisestyle product contracttype assetclass sectype securitytype*"
    " assettype* assetcategory* instrumenttype* producttype*",
    "type": "type",  # Some files give a call or a put here, some a class, and some the kind of account.
    "barrier": "barrier barrierprice barrierlevel",
    "knock": "knock barriertype",
    "lower": "lower lowerbarrier",
    "upper": "upper upperbarrier",
    "mark": "mark markprice marketprice mktprice midprice currentprice mid last lastprice close"
    " closeprice price lasttradeprice closingprice settleprice settlementprice shareprice unitprice",
    "bid": "bid bidprice",
    "ask": "ask askprice",
    "value": "markvalue currentmarketvalue endingvalue endingmarketvalue marketvalue mktval mktvalue"
    " positionvalue currentvalue value netvalue totalvalue netliq",
    "spot": "underlyingprice underlyinglastprice underlyinglast underlyingmark undprice spot spotprice",
    "currency": "currency currencyprimary ccy localccy localcurrency",
    "exchange_rate": "fxratetobase fxrate exchangerate",
    "date": "reportdate asof asofdate cobdate statementdate valuationdate positiondate",
    "level": "levelofdetail datadiscriminator level rowtype",
    "acquired": "dateacquired acquired acquisitiondate purchasedate opendate lotdate",
    "account": "accountnumber account accountid clientaccountid accountname",
    # No user names the rest. The last only show that a row is a header.
    "trade": "tradedate transactiondate transactiontype timeplaced exectime datetime settlementdate"
    " proceeds commission netamount ordertype poseffect tif status action tradequantity activitycode",
    "some_date": "date",
    "cash": "endingcash closingcash cashbalance totalcash",
    "balance": "balance runningbalance",
    "time": "time",
    "other": "header amount total",
}  # fmt: skip
_UNNAMED = ("trade", "some_date", "cash", "balance", "time", "other")
_AMOUNTS = ("quantity", "mark", "bid", "ask", "value", "spot", "account", "other")
TERMS = ("expiry", "days", "maturity")
LOOSE = frozenset(x[:-1] for words in _HEADERS.values() for x in words.split() if x.endswith("*"))


class Headers:
    """The known headers, with `more` by meaning, and those that the user named."""

    def __init__(
        self, columns: Mapping[str, str] | None, more: Mapping[str, str] | None = None
    ) -> None:
        table = {**_HEADERS, **(more or {})}
        meanings = [m for m in dict.fromkeys((*table, "name")) if m not in _UNNAMED]
        self.named = {
            key(header): meaning if meaning in table else "description"
            for meaning, header in named_headers(columns, meanings).items()
        }
        self.known: dict[str, tuple[int, str]] = {h: (-1, m) for h, m in self.named.items()}
        for meaning, headers in table.items():
            for rank, header in enumerate(headers.replace("*", "").split()):
                self.known.setdefault(header, (rank, meaning))

    def columns(self, row: list[Cell]) -> Columns:
        """Those of a row, if it is taken for a header."""
        known = sorted((*found, n) for n, cell in enumerate(row) if (found := self._meaning(cell)))
        columns: Columns = {}
        for rank, meaning, n in known:
            if rank < 0 or not any(r < 0 and m == meaning for r, m, _ in known):
                columns.setdefault(meaning, []).append(n)
        return columns

    def require_named(self, file: str, headers: list[Cell]) -> None:
        if missing := self.named.keys() - set(map(key, headers)):
            raise ValueError(f"{file} has no column {min(missing)!r}, which columns= names")

    def _meaning(self, header: Cell) -> tuple[int, str] | None:
        """A unit of time makes a term a count. A percentage is never a price or a value."""
        found = self.known.get(key(header))
        parts = units.split(header)
        rank, meaning = self.known.get(key(parts.name), (0, ""))
        if meaning in TERMS and parts.years and key(header) not in self.named:
            return rank, "days" if parts.years == units.DAY else "maturity"
        is_share_of = "%" in str(header) and found is not None and found[1] in _AMOUNTS
        return None if is_share_of else found

"""What the headers of an option table mean, by their words or as the user describes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxjd._core.records import as_real
from jaxjd.io.tables import cells, units
from jaxjd.io.tables.rows import Cell
from jaxjd.io.tables.table import Table, key, named_headers

# The headers for each meaning. When a table has two of them, the earlier in this list wins.
HEADERS = {
    "strike": "strike strikeprice strikes exerciseprice strprice strikepr strkpric k"
    " 行权价 行权价格 执行价 执行价格 履約價",
    "moneyness": "moneyness",
    "kind": "kind optiontype opttype optiontyp optntp putcall callput cpflag cp right type contracttype"
    " 期权类型 类型 買賣權",
    "symbol": "contractsymbol instrumentname optionsymbol optionroot contractname contractd"
    " contract instrument"
    " symbol 合约代码",
    "maturity": "timetomaturity timetoexpiry timetoexpiration yearstoexpiry years texp ttm tte tau t tenor"
    " months monthstoexpiry monthstomaturity weeks weekstoexpiry",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity 剩余天数",
    "expiry": "expiry expiration expirationdate expirydate expirydatetime expiredate"
    " expirydt xprydt expdate exdate"
    " exp maturitydate maturity 到期日 到期日期 行权日",
    "date": "quotedate quotedatetime datadate valuationdate asofdate asof snapshotdate date tradedate"
    " traddt timestamp creationtimestamp 日期 交易日期 交易日",
    "bid": "bid bidprice bestbid bestbidprice 买价 买入价 买一价",
    "ask": "ask askprice bestask bestaskprice offer bestoffer 卖价 卖出价 卖一价",
    "price": "price mid midprice midpoint mark markprice marketprice optionprice premium settlement settle"
    " settleprice settlepr sttlmpric last lastprice lastsale ltp close closeprice closepric clspric"
    " 结算价 收盘价 最新价",
    "implied_vol": "impliedvol impliedvolatility implvolatility iv markiv vol volatility sigma 隐含波动率",
    "bid_vol": "bidvol bidiv ivbid",
    "ask_vol": "askvol askiv ivask",
    "spot": "spot spotprice indexprice estimateddeliveryprice underlyinglast underlyingprice underlyingvalue"
    " undrlygpric stockprice s s0 标的价格 标的收盘价 标的价",
    "forward": "forward forwardprice futuresprice futureprice fwd future vixfuture",
    "rate": "rate riskfreerate interestrate zerorate domesticrate rrate r 无风险利率 利率",
    "dividend": "dividendyield divyield foreignrate dividend qdiv q",
    "discount": "discount discountfactor",
    "underlying": "underlying underlyingsymbol underlyingticker ticker tckrsymb root 标的代码",
    "currency": "currency quotecurrency",
}  # fmt: skip
TERMS = ("expiry", "maturity", "days")
QUOTED = ("bid", "ask", "price", "implied_vol", "bid_vol", "ask_vol")
SIDED = (*QUOTED, "symbol")
SIDES = {word: 1.0 for word in ("calls", "call", "ce", "c")} | {
    word: -1.0 for word in ("puts", "put", "pe", "p")
}
_KINDS = {
    **SIDES,
    **dict.fromkeys(("ca", "认购", "看涨", "購", "购", "買權"), 1.0),
    **dict.fromkeys(("pa", "认沽", "看跌", "沽", "賣權"), -1.0),
}
_TEXT = ("kind", "symbol", "expiry", "date", "underlying", "currency")
_RANKED = {
    header: (meaning, rank)
    for meaning, headers in HEADERS.items()
    for rank, header in enumerate(headers.split())
}
LAST_RESORT = 99


class Meaning(NamedTuple):
    """What a header means. Of two for one thing the lower rank wins, and the user's is -1."""

    name: str
    rank: int
    side: float = 0.0
    """1 for calls, -1 for puts, and 0 for neither."""


def usual_meaning(header: Cell) -> Meaning | None:
    text = key(header)
    parts = units.split(header)
    name, rank = _RANKED.get(key(parts.name), ("", 0))
    if name in TERMS and parts.years:
        return Meaning("days", 0) if parts.years == units.DAY else Meaning("maturity", rank)
    if name == "strike" and "%" in str(header):
        return Meaning("moneyness", rank)
    if text in _RANKED:
        return Meaning(*_RANKED[text])
    if name and not parts.years:  # Such as iv_pct, which gives way to a plain header.
        return Meaning(name, rank + LAST_RESORT // 2)
    for word, side in SIDES.items():
        if text == word and len(word) > 2:
            return Meaning("price", LAST_RESORT, side)  # Or the symbol, which its cells will show.
        for rest in (text.removeprefix(word), text.removesuffix(word)):
            if rest in _RANKED and _RANKED[rest][0] in SIDED:
                return Meaning(*_RANKED[rest], side)
    return None


@dataclass(frozen=True)
class Description:
    """What the user says of a table. It always wins over what the table suggests."""

    headers: Mapping[Meaning, str]
    scale: Mapping[str, float]
    words: Mapping[str, float]

    @classmethod
    def of(
        cls,
        columns: Mapping[str, str] | None = None,
        scale: Mapping[str, float] | None = None,
        kinds: Mapping[str, str] | None = None,
    ) -> "Description":
        meanings = {name: Meaning(name, -1) for name in HEADERS}
        for word in ("call", "put"):
            meanings |= {f"{word}_{name}": Meaning(name, -1, SIDES[word]) for name in SIDED}
        scalable = [name for name in HEADERS if name not in _TEXT]
        for name, factor in (scale or {}).items():
            if name not in scalable or not 0 < as_real(factor, f"scale[{name!r}]") < np.inf:
                raise ValueError(
                    f"scale has {name!r}: {factor!r}, but it takes a positive factor for any of"
                    f" {', '.join(scalable)}"
                )
        words = {}
        for first, second in (kinds or {}).items():
            kind, word = (first, second) if first in ("call", "put") else (second, first)
            if kind not in ("call", "put"):
                raise ValueError(
                    "kinds takes the file's words, as in kinds={'call': 'K', 'put': 'S'}"
                )
            words[_word(word)] = SIDES[kind]
        named = named_headers(columns, meanings)
        return cls({meanings[name]: header for name, header in named.items()}, scale or {}, words)

    def names(self, *meanings: str) -> bool:
        """Whether the user named a column for any of these."""
        return any(meaning.name in meanings for meaning in self.headers)

    def factor(self, meaning: str) -> float | None:
        """The user's scale. That of prices or volatilities holds for their bids and asks too."""
        whole = {"bid": "price", "ask": "price", "bid_vol": "implied_vol", "ask_vol": "implied_vol"}
        return self.scale.get(meaning, self.scale.get(whole.get(meaning, "")))

    def kind(self, cell: Cell) -> float | None:
        """1 for a call, -1 for a put, NaN if it is missing, and None if it is unknown."""
        if _word(cell) in self.words:
            return self.words[_word(cell)]
        if (value := cells.number(cell)) is not None:
            return value if abs(value) == 1 or value != value else None
        return _KINDS.get(key(cell).removesuffix("期权"))

    def kinds(self, table: Table, index: int) -> np.ndarray:
        """A column of calls and puts."""
        what = "call or put by any known word. Pass kinds={'call': 'K', 'put': 'S'} for others"
        return np.array(table.parsed(index, self.kind, what))


def _word(cell: object) -> str:
    return f"{cell:g}" if isinstance(cell, float | int) else cells.plain(str(cell)).strip()

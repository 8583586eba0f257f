"""Small chains in vendors' layouts, with Black-Scholes prices."""

import datetime as dt

import numpy as np
import pandas as pd
from scipy.stats import norm

SPOT, RATE, YIELD, TODAY = 2000.0, 0.04, 0.015, dt.date(2026, 1, 14)


def options():
    """One option a row, at a volatility of 25%."""
    rows = []
    for days in (37, 191):
        t, expiry = days / 365, TODAY + dt.timedelta(days)
        for strike in (1800.0, 1900.0, 2100.0, 2200.0):
            d1 = (np.log(SPOT / strike) + (RATE - YIELD) * t) / (0.25 * t**0.5) + 0.125 * t**0.5
            for kind, sign in (("call", 1), ("put", -1)):
                asset = SPOT * np.exp(-YIELD * t) * norm.cdf(sign * d1)
                mid = sign * (
                    asset - strike * np.exp(-RATE * t) * norm.cdf(sign * (d1 - 0.25 * t**0.5))
                )
                symbol = f"ABC{expiry:%y%m%d}{kind[0].upper()}{strike * 1000:08.0f}"
                rows.append(
                    (
                        TODAY,
                        SPOT,
                        expiry,
                        strike,
                        kind,
                        round(mid - 0.05, 6),
                        round(mid + 0.05, 6),
                        symbol,
                    )
                )
    return pd.DataFrame(
        rows, columns=["Date", "Spot", "Expiry", "Strike", "Type", "Bid", "Ask", "Symbol"]
    )


def plain():
    return options().drop(columns="Symbol")


def side_by_side(header, line):
    rows = list(options().itertuples())
    return "\n".join([header, *map(line, rows[::2], rows[1::2])])


def cboe():
    return side_by_side(
        '\nABC INDEX,Last: 2000.00,Change: -4\n"Date: January 14, 2026 at 4:05 PM EST",Bid: 1,Ask: 2\n'
        "Expiration Date,Calls,Bid,Ask,Vol,Strike,Puts,Bid,Ask,Vol",
        lambda c, p: (
            f"{c.Expiry:%a %b %d %Y},{c.Symbol},{c.Bid},{c.Ask},3,{c.Strike},{p.Symbol},{p.Bid},{p.Ask},0"
        ),
    )


def old_cboe():
    def half(row, first):
        letter = chr(ord(first) + row.Expiry.month - 1)
        symbol = f"ABC{row.Expiry:%y%d}{letter}{row.Strike:.0f}-E"
        return f"{row.Expiry:%y %b} {row.Strike} ({symbol}),{row.Bid},{row.Ask},"

    header = "ABC (AN INDEX),2000.00,+7.24,\nJan 14 2026 @ 16:03 ET,\nCalls,Bid,Ask,Puts,Bid,Ask,"
    return side_by_side(header, lambda c, p: half(c, "A") + half(p, "M"))


def nse():
    rows = side_by_side(
        "CALLS,,PUTS\n,OI,BID,ASK,STRIKE,BID,ASK,OI,",
        lambda c, p: f',-,{c.Bid},{c.Ask},"{c.Strike:,.2f}",{p.Bid},{p.Ask},"1,07,458",',
    )
    return "\n".join(rows.split("\n")[:6])


def deribit():
    table = options()
    years = np.array([(expiry - TODAY).days for expiry in table.Expiry]) / 365
    forward, coin = SPOT * np.exp((RATE - YIELD) * years), SPOT * np.exp(-YIELD * years)
    names = [
        f"ETH-{row.Expiry:%d%b%y}-{row.Strike:.0f}-{row.Type[0]}".upper()
        for row in table.itertuples()
    ]
    columns = {
        "instrument_name": names,
        "time_to_maturity": years,
        "futures_price": forward,
        "index_price": SPOT,
    }
    return pd.DataFrame(
        columns | {"bid_price": table.Bid / coin, "ask_price": table.Ask / coin, "currency": "ETH"}
    )

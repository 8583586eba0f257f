"""`read_quotes`: from a downloaded table to clean quotes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from jaxjd._core.records import one_of
from jaxjd.calibration import deltas
from jaxjd.calibration.chain import Chain
from jaxjd.calibration.cleaning import Cutoff, Filters, Known, as_quotes, as_vix_quotes, from_deltas
from jaxjd.calibration.quotes import Quotes, Tally
from jaxjd.io.chains import layouts, snapshot
from jaxjd.io.chains.headers import Description
from jaxjd.io.chains.snapshot import When
from jaxjd.io.tables import sources
from jaxjd.io.tables.sources import Source
from jaxjd.market.curve import Curve
from jaxjd.market.dividends import Dividends
from jaxjd.market.market import Market

EXAMPLE = Path(__file__).parents[2] / "data" / "seb_2009-05-15.csv"
"""84 quotes on SEB A, from Appendix B of Nadratowska and Prochna's thesis."""


def read_quotes(
    source: "Source | Sequence[Source]",
    *,
    spot: float | None = None,
    date: When | None = None,
    rate: float | Curve | None = None,
    dividend: float | Curve | None = None,
    expiry: When | None = None,
    kind: str | None = None,
    underlying: str | None = None,
    min_maturity: Cutoff = "auto",
    max_maturity: float | None = None,
    max_moneyness: Cutoff = "auto",
    keep_twins: bool = False,
    in_coin: bool | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    scale: Mapping[str, float] | None = None,
    kinds: Mapping[str, str] | None = None,
    exercise: str | None = None,
    cash_dividends: Dividends | None = None,
    contract: str | None = None,
    delta: str | None = None,
    butterfly: str | None = None,
    atm: str = "delta neutral",
) -> Quotes:
    """Reads and cleans option quotes. `dropped` counts what was left out, and `notes` says what was assumed.

    Args:
        source: A table as text, JSON, Parquet or a workbook, zipped or not; a DataFrame; or a list of those.
        spot, date, rate, dividend: Used in place of the file's. `date` also picks among several.
        expiry, kind: For a file that has no such column.
        underlying: Picks among several.
        min_maturity, max_maturity: In years. For bids and asks, "auto" is a week, if any are longer.
        max_moneyness: The most |log(strike / forward)| / √maturity. For bids and asks, "auto" is 1,
            but for VIX it is no limit.
        keep_twins: Keeps an in-the-money option even if its out-of-the-money twin is listed.
        in_coin: Whether prices are in units of the underlying. By default the file shows it.
        columns: Headers by meaning, as in `{"strike": "K"}`.
        dayfirst, decimal, encoding, sheet: For a file in which these are not plain.
        cells: The range that holds the table, such as `"B3:H200"`.
        scale: Factors by meaning, as in `{"strike": 0.001}`.
        kinds: The file's words, as in `{"call": "K", "put": "S"}`.
        exercise: "american" takes the premium for early exercise out of each price. By default quotes
            are European, with a warning if they look American.
        cash_dividends: Those expected, which the market then holds.
        contract: "vix" gives `VixOption` quotes, with futures from the file or from parity. With
            neither, they are prices alone. "european" gives what the default does, and in a file of
            an index and VIX it picks the index.
        delta: For a table by tenor and delta: "spot", "forward", "adjusted spot" or "adjusted
            forward", where adjusted is for the premium. `dividend` is then the foreign rate.
        butterfly: For such a table: "smile" or "broker".
        atm: For such a table: "delta neutral" or "forward".

    Returns:
        The `Quotes`, with forwards and discounts in their `market`.

    Example:
        >>> import io
        >>> table = io.StringIO("strike,years,kind,price\\n100,1,call,7.9656\\n110,1,call,4.2920")
        >>> print(jd.read_quotes(table, spot=100, rate=0.0).implied_vol.round(4))
        [0.2 0.2]
    """
    if exercise is not None:
        one_of("exercise", exercise, ("european", "american"))
    if contract is not None:
        one_of("contract", contract, ("european", "vix"))
    conventions = deltas.Conventions(delta, butterfly, atm)
    conventions.check()
    given, names, parts = Description.of(columns, scale, kinds), [], []
    dropped = Tally()
    spot = None if spot is None else float(Market(spot).spot)
    for one in source if isinstance(source, list | tuple) else [cast(Source, source)]:
        grid = sources.load(one, encoding=encoding, sheet=sheet, cells=cells)
        options, table = layouts.read_options(grid, given, decimal, dayfirst, spot)
        names.append(table.name)
        parts.append(options)
        dropped = dropped.plus({"not an option": table.not_options})
        del grid, table  # The cells take far more memory than their values.
    if not parts:
        raise ValueError("source is an empty list, but it must hold at least one file")
    name = " and ".join(names)
    chain = Chain(name, layouts.joined(parts, f"The columns of {name}"), dropped)
    if "structure" in chain:
        conventions.require_for(chain)
    elif delta or butterfly:
        raise ValueError(
            f"{name} is no table by tenor and delta, so leave out delta= and butterfly="
        )
    elif "strike" not in chain and "moneyness" not in chain:
        raise ValueError(
            f"{name} has no strikes. Name their column, as in columns={{'strike': 'K'}}"
        )

    snapshot.choose_underlying(chain, underlying, contract)
    snapshot.choose_date(chain, None if date is None else snapshot.as_date(date, "date", dayfirst))
    snapshot.set_maturity(
        chain, None if expiry is None else snapshot.as_date(expiry, "expiry", dayfirst)
    )
    if spot is None and (contract != "vix" or {"spot", "moneyness"} & chain.columns.keys()):
        spot = snapshot.find_spot(chain)
    if "moneyness" in chain:
        chain["strike"] = spot * chain["moneyness"]
    if "bid_vol" in chain:
        chain["implied_vol"] = (chain["bid_vol"] + chain["ask_vol"]) / 2
    filters = Filters(kind, keep_twins, min_maturity, max_maturity, max_moneyness)
    known = Known(
        spot or np.nan, rate, dividend, in_coin, tuple(given.scale), exercise, cash_dividends
    )
    if "structure" in chain:
        return from_deltas(chain, known, filters, conventions, contract)
    return (as_vix_quotes if contract == "vix" else as_quotes)(chain, known, filters)


def example_quotes(**options: Any) -> Quotes:
    """The bundled SEB quotes of 15 May 2009, from Nadratowska and Prochna's thesis.

    Args:
        **options: Those of `read_quotes`.

    Returns:
        The `Quotes`.

    Example:
        >>> len(jd.example_quotes(keep_twins=True))
        84
    """
    return read_quotes(EXAMPLE, **options)

"""Settles which underlying, date and spot a chain is for, and each option's maturity."""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from jaxjd._core import wording
from jaxjd.calibration.chain import Chain
from jaxjd.io.tables import cells, symbols
from jaxjd.io.tables.listed import Series, index_of
from jaxjd.io.tables.settlement import years_between

When = str | dt.date | np.datetime64


def as_date(value: When, name: str, dayfirst: bool | None) -> dt.datetime:
    """A date that the user passed."""
    order = cells.day_first([str(value)]) if dayfirst is None else dayfirst
    try:
        moment = cells.date(str(value), order)
    except cells.AmbiguousDate:
        moment = None
    if moment is None:
        raise ValueError(f"{name} = {value!r} is not a clear date. Write it as in 2026-03-14")
    return moment


def choose_underlying(chain: Chain, wanted: str | None, contract: str | None) -> None:
    """A `contract` that is given tells options on VIX from those on its index."""
    chain.on_futures = contract == "vix"
    if "underlying" not in chain:
        return
    names = sorted(set(chain["underlying"].tolist()) - {""})
    suited = [name for name in names if (index_of(name) == "VIX") == (contract == "vix")]
    if wanted is None and contract and len(suited) == 1:
        wanted = suited[0] if len(names) > 1 else None
    if (wanted is None and len(names) > 1) or (wanted is not None and wanted.upper() not in names):
        raise ValueError(
            f"{chain.name} has the underlyings {_some(names)}. Choose one with underlying="
        )
    if wanted is not None:
        chain.drop(chain["underlying"] != wanted.upper(), "another underlying")
    if (
        "root" in chain
        and len(roots := set(symbols.underlyings(set(chain["root"]) - {""}).values())) > 1
    ):
        chain.assume(
            f"The symbols have the roots {_some(sorted(roots))}, which may deliver different things."
        )
    elif adjusted := sorted(filter(symbols.is_adjusted, set(chain.columns.get("root", ())))):
        chain.assume(
            f"{adjusted[0]} is an adjusted series, which delivers something other than the usual shares."
            " Its quotes are read as if it were not. Pass the deliverable's value as spot=."
        )
    index = index_of(chain["underlying"][0])
    if contract == "vix" and index not in ("VIX", None):
        raise ValueError(f"{chain.name} has options on {index}, so leave out contract='vix'")
    if contract is None and index == "VIX":
        chain.assume(
            "These are options on VIX futures, but are read as if on a share. To fit them with a model"
            " of the index, pass contract='vix'."
        )
    chain.on_futures |= index == "VIX"


def choose_date(chain: Chain, wanted: dt.datetime | None) -> None:
    """Keeps one snapshot. A wanted date replaces the file's only one, or picks among several."""
    if "date" in chain:
        chain.drop(np.array([moment is None for moment in chain["date"]]), "incomplete")
        days = np.array([moment.date() for moment in chain["date"]])
        listed = sorted(set(days))
        if len(listed) > 1 and (wanted is None or wanted.date() not in listed):
            raise ValueError(
                f"{chain.name} has the quote dates {_some(listed)}. Choose one with date="
            )
        if wanted is None or wanted.date() in listed:
            chain.drop(days != (wanted.date() if wanted else listed[0]), "another date")
            _choose_time(chain, wanted)
            if wanted is not None and wanted.time() != dt.time():
                chain["date"] = wanted.replace(tzinfo=wanted.tzinfo or chain["date"][0].tzinfo)
            return
    if wanted is not None:
        chain["date"] = wanted


def _choose_time(chain: Chain, wanted: dt.datetime | None) -> None:
    contract = ("root", "expiry", "maturity", "days", "strike", "kind")
    if chain.identities(*contract, "date").max() > chain.identities(*contract).max():
        times = np.array([moment.time() for moment in chain["date"]])
        if wanted is None or wanted.time() not in times:
            raise ValueError(
                f"{chain.name} quotes the same options at the times {_some(sorted(set(times)))}."
                " Choose one by giving date= a time too"
            )
        chain.drop(times != wanted.time(), "another time")


def set_maturity(chain: Chain, expiry: dt.datetime | None) -> None:
    """Years of 365 days, from a column of years or days, or else from the two dates."""
    if expiry is not None:
        if {"expiry", "maturity", "days"} & set(chain.columns):
            raise ValueError(f"{chain.name} has its own expiries, so leave out expiry=")
        chain["expiry"] = expiry
    if _counts_calendar_days(chain):
        _set_from_dates(chain)
        return
    if "maturity" in chain or "days" in chain:
        _from_counts(chain)
        return
    _date_from_name(chain)
    for meaning, what in (("expiry", "expiry or maturity"), ("date", "quote date")):
        if meaning not in chain:
            raise ValueError(
                f"{chain.name} has no {what}. Pass {meaning}='YYYY-MM-DD', or name its column in columns="
            )
    _set_from_dates(chain)
    if (now := chain["date"][0]).weekday() > 4 and "currency" not in chain:
        chain.notes.append(
            f"The quote date is a {now:%A}. If these are Friday's prices, pass date=."
        )


def _set_from_dates(chain: Chain) -> None:
    """Rules of thumb go by whole days, so that the hour of a download does not change what they keep."""
    chain["maturity"], today = _from_dates(chain), max(set(chain["date"]), key=cells.in_utc).date()
    chain["round_maturity"] = [
        (end.date() - today).days / 365 if end and end.time() == dt.time() else years
        for end, years in zip(chain["expiry"], chain["maturity"], strict=True)
    ]


def _from_dates(chain: Chain) -> np.ndarray:
    now, blank = max(set(chain["date"]), key=cells.in_utc), np.full(len(chain), "", object)
    names = (chain.columns.get(meaning, blank) for meaning in ("root", "underlying"))
    series = list(zip(chain["expiry"], *names, strict=True))
    years = {
        one: years_between(now, one[0], Series(*one[1:])) if one[0] else np.nan
        for one in set(series)
    }
    return np.array([years[one] for one in series])


def _counts_calendar_days(chain: Chain) -> bool:
    """Whether the column of days only repeats the two dates, which also give the time of day."""
    if "maturity" in chain or not all(meaning in chain for meaning in ("days", "expiry", "date")):
        return False
    rows = set(zip(chain["date"], chain["expiry"], chain["days"], strict=True))
    return all(end and (end.date() - now.date()).days == days for now, end, days in rows)


def _from_counts(chain: Chain) -> None:
    """Takes the column of years or days, once whatever else gives the maturity has agreed with it."""
    meaning = "maturity" if "maturity" in chain else "days"
    count, per_year = chain[meaning], 1 if meaning == "maturity" else 365
    others = {"days": chain["days"] / 365} if meaning == "maturity" and "days" in chain else {}
    if "expiry" in chain and "date" in chain:
        others["expiry"] = _from_dates(chain)
    for other, years in others.items():
        if not _agree(count / per_year, years) and _agree(count, years):
            per_year = 1
            chain.assume(
                f"The column of days agrees with the {other} only as years, and is read so."
            )
        elif not _agree(count / per_year, years):
            n = np.nanargmax(abs(count / per_year - years))
            raise ValueError(
                f"{chain.name}, line {chain['line'][n]}, has a maturity of {count[n] / per_year:.4g} years by"
                f" its {meaning} column, but {years[n]:.4g} by its {other}. Check date=, or name the one to"
                f" use, as in columns={{'{other}': 'HEADER'}}"
            )
    chain["maturity"] = count / per_year
    if "expiry" in chain:  # A snapshot takes some seconds, and each row has its own clock.
        series = chain.identities("expiry", "root")
        least = np.full(series.max() + 1, np.nan)
        np.fmin.at(least, series, chain["maturity"])
        chain["maturity"] = np.where(
            np.isin(chain["expiry"], np.array([None])), chain["maturity"], least[series]
        )


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """To within a weekend and a difference of day counts."""
    return not (abs(one - other) > 4 / 365 + 0.04 * abs(other)).any()


def _date_from_name(chain: Chain) -> None:
    """A date in the file's name stands for the one of the two that is lacking, if it fits."""
    lacking = [meaning for meaning in ("expiry", "date") if meaning not in chain]
    try:
        named = cells.date(chain.name)
    except cells.AmbiguousDate:
        return
    if named is None or not lacking:
        return
    if lacking[0] == "expiry":
        fits = "date" not in chain or chain["date"][0].date() < named.date()
    else:
        fits = all(named.date() < end.date() for end in chain["expiry"] if end)
    if fits:
        chain[lacking[0]] = named
        if len(lacking) == 1:
            chain.assume(
                f"The {lacking[0]} {named:%Y-%m-%d} is from the file's name. If wrong, pass {lacking[0]}=."
            )


def find_spot(chain: Chain) -> float:
    """The file's spot. It may drift by 1% while the snapshot is taken."""
    spots = chain["spot"][chain["spot"] > 0] if "spot" in chain else np.array([])
    if "forward" in chain and spots.size and np.array_equal(chain["spot"], chain["forward"]):
        spots = spots[chain["maturity"][chain["spot"] > 0] == np.nanmin(chain["maturity"])]
        chain.assume(
            "The file has no spot, so the nearest expiry's forward stands for it. Else pass spot=."
        )
    if not spots.size:
        raise ValueError(f"{chain.name} has no spot price. Pass spot=")
    if spots.max() > 1.01 * spots.min():
        raise ValueError(
            f"{chain.name} has spot prices from {spots.min():g} to {spots.max():g}."
            " Keep one underlying and date, or pass spot="
        )
    return float(np.median(spots))


def _some(values: Sequence[object]) -> str:
    return wording.listed(values, 5)

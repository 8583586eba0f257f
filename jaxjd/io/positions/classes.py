"""The words by which a file says what sort of thing a row holds."""

import functools
import re

from jaxjd.io.tables import cells

SHARE, OPTION, INDEX_OPTION, FUTURE = "share", "option", "index option", "future"
FUTURES_OPTION = "an option on a future"
CURRENCY_PAIR = "a currency position"
PRICED = (SHARE, OPTION, INDEX_OPTION, FUTURE)
"""Any other class is the reason for leaving a row out."""

# The first that matches wins, so a fund of bonds is a share.
_CLASSES = {
    FUTURES_OPTION: r"(?:fs)?fop|futures? options?|options? on futures?",
    INDEX_OPTION: r"^index options?",
    OPTION: r"opt|options?|calls?|puts?",
    FUTURE: r"fut|futures?",
    SHARE: r"stk|stocks?|shares?|equity|equities|et[fnp]s?|funds?|adrs?|reits?|underlying",
    "a bond": r"bonds?|bnd|fixed income|bills?|treasury|treasuries|cds?|certificates? of deposit",
    "a warrant": r"warrants?|war|rights",
    "a crypto asset": r"crypto|cryptocurrency|cryptocurrencies",
    "a contract for difference": r"cfds?",
    CURRENCY_PAIR: r"forex|fx",
}
CURRENCIES = frozenset(
    "USD EUR GBP CHF JPY CAD AUD NZD SEK NOK DKK HKD SGD CNH CNY INR KRW MXN ZAR PLN ILS".split()  # noqa: SIM905
)
_SIGNS = {"€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR", "CA$": "CAD", "C$": "CAD", "HK$": "HKD"}
_CASH = re.compile(
    r"\bcash\b|\bmoney (?:market|fund)|\bsweep\b|\b(?:bank|insured) deposit|^us dollars?$|^\w+\*\*$"
)
_NO_BALANCE = re.compile(
    r"availab|withdraw|buying|start|begin|opening|prior|settled|flow|dividend|interest|change|report"
)
_TOTAL = r"\W*(?:(?:sub|grand|overall|account|portfolio|net)\W?)?totals?\b"


@functools.lru_cache(1024)
def of_words(text: str) -> str | None:
    """None if the words name no class, or list shares and options together."""
    words = cells.plain(text[:80]).replace("_", " ")
    found = [name for name, rule in _CLASSES.items() if re.search(rf"\b(?:{rule})\b", words)]
    is_list = len(found) > 1 and re.search(r"\band\b|[&,/]", words)
    return found[0] if found and not is_list else None


def of_title(text: str) -> str | None:
    """A longer title may be a sentence, or an account's name."""
    return of_words(text) if len(text.split()) <= 3 else None


def names_cash(text: str) -> bool:
    """Whether it names a balance, and not a figure about one such as the cash available."""
    words = cells.plain(text[:200])
    return text.upper() in CURRENCIES or bool(_CASH.search(words) and not _NO_BALANCE.search(words))


def names_total(text: str) -> bool:
    return re.search(rf"^{_TOTAL}|\b(?:sub)?totals?\W*$", cells.plain(text[:200])) is not None


def is_only_total(text: str) -> bool:
    """Whether it has no other words, as a company's or a fund's name would."""
    return re.fullmatch(rf"{_TOTAL}\W*", cells.plain(text[:200])) is not None


def currency_in(amount: str) -> str | None:
    """The one that an amount is written in, by a code or a sign. A bare $ is taken for the US's."""
    codes = CURRENCIES.intersection(re.findall("[A-Z]{3}", text := amount[:40].upper()))
    signed = (code for sign, code in (_SIGNS | {"$": "USD"}).items() if sign in text)
    return min(codes) if codes else next(signed, None)


def says_short(words: str) -> bool:
    is_short = re.search(r"(?i)\bshorts?\b(?!\W*(?:term|dur))", words) is not None
    return is_short and "long" not in words.lower()

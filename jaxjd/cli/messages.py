"""The library's messages, as the command line words them."""

import re

_FLAGGED = (
    "spot|date|rate|dividend|expiry|kind|underlying|decimal|encoding|sheet|cells|scale|extreme"
    "|multiplier|side|past|contract|delta|butterfly|atm|currency"
)


def with_flags(message: str) -> str:
    """Names flags where the library names its arguments."""

    def as_flag(found: re.Match[str]) -> str:
        pairs = re.sub(r"'([^']+)': '?([^',]*)'?,?", r"\1=\2", found[2])
        flag = {"columns": "column", "spots": "spot"}.get(found[1], found[1])
        return f"--{flag} {pairs}"

    text = re.sub(r"(columns|scale|kinds|spots)=\{([^}]*)\}", as_flag, message)
    text = re.sub(r"exercise='(\w+)'", r"--\1", text)
    for argument, flag in (
        ("in_coin=", "--in-coin"),
        (" when you read it", ""),
        ("spots='FILE'", "--spots FILE"),
        ("leave_out_unpriced=True", "--leave-out-unpriced"),
        ("exercise=", "--american"),
        ("dayfirst=True or dayfirst=False", "--day-first or --month-first"),
        ("columns=", "--column"),
    ):
        text = text.replace(argument, flag)
    return re.sub(
        rf"\b({_FLAGGED})=(?=(')?)", lambda found: f"--{found[1]}" + " " * bool(found[2]), text
    )

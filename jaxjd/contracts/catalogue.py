"""The contracts that files and the command line can name."""

from typing import Any

from jaxjd.contracts.asian import Asian, ForwardStart
from jaxjd.contracts.autocallable import Autocallable
from jaxjd.contracts.barrier import Barrier, DoubleBarrier
from jaxjd.contracts.base import Contract
from jaxjd.contracts.cliquet import Cliquet
from jaxjd.contracts.exercise import American, Bermudan
from jaxjd.contracts.gap import Gap
from jaxjd.contracts.lookback import Lookback
from jaxjd.contracts.touch import OneTouch
from jaxjd.contracts.vanilla import Digital, European
from jaxjd.contracts.variance import VarianceSwap, VixFuture, VixOption, VolatilitySwap

CONTRACTS: tuple[type[Contract], ...] = (
    *(European, Digital, Gap, Barrier, DoubleBarrier, OneTouch, Lookback, American, Bermudan),
    *(Asian, ForwardStart, Autocallable, Cliquet),
    *(VarianceSwap, VolatilitySwap, VixFuture, VixOption),
)


def with_optional_terms(cls: type[Contract], terms: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """A flag or a cell cannot say None, so a term that is left out does. The text is for a warning."""
    if cls is Gap:
        return {"periods": None} | terms, ""
    if cls is Asian and "strike" not in terms:
        return {"strike": None} | terms, "Asian has no strike, so its average is the strike."
    return terms, ""

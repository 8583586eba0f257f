"""The contracts that files and the command line can name."""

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

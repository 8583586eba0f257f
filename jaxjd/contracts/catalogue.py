"""The contracts that files and the command line can name."""

from jaxjd.contracts.asian import Asian, ForwardStart
from jaxjd.contracts.barrier import Barrier, DoubleBarrier
from jaxjd.contracts.base import Contract
from jaxjd.contracts.exercise import American, Bermudan
from jaxjd.contracts.gap import Gap
from jaxjd.contracts.lookback import Lookback
from jaxjd.contracts.vanilla import Digital, European
from jaxjd.contracts.variance import VarianceSwap, VixFuture, VixOption

CONTRACTS: tuple[type[Contract], ...] = (
    *(European, Digital, Gap, Barrier, DoubleBarrier, Lookback, American, Bermudan),
    *(Asian, ForwardStart, VarianceSwap, VixFuture, VixOption),
)

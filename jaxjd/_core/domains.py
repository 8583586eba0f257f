"""The intervals that parameters live in."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Domain:
    """An interval. `closed` says whether its finite ends belong to it, and `infinite` the others."""

    lower: float = -math.inf
    upper: float = math.inf
    closed: bool = False
    infinite: bool = False

    def holds(self, x: Any) -> Any:
        """Whether each element is inside. NaN never is."""
        lower, upper, closed, infinite = self.lower, self.upper, self.closed, self.infinite
        above = x >= lower if (closed if lower > -math.inf else infinite) else x > lower
        below = x <= upper if (closed if upper < math.inf else infinite) else x < upper
        return above & below

    @property
    def interior(self) -> float:
        """Some number inside."""
        if math.isinf(self.lower):
            return min(0.0, self.upper - 1)
        return self.lower + min(1.0, (self.upper - self.lower) / 2)

    def __str__(self) -> str:
        if math.isinf(self.lower) and math.isinf(self.upper):
            return "a number" if self.infinite else "finite"
        if math.isinf(self.upper):
            return f"{'at least' if self.closed else 'above'} {self.lower:g}"
        if math.isinf(self.lower):
            return f"{'at most' if self.closed else 'below'} {self.upper:g}"
        return f"{'' if self.closed else 'strictly '}between {self.lower:g} and {self.upper:g}"


def Above(lower: float) -> Domain:
    """Numbers strictly above `lower`.

    Args:
        lower: The end, which is left out.

    Returns:
        A domain, for `parameter`.

    Example:
        >>> print(jd.Above(1))
        above 1
    """
    return Domain(lower=lower)


def Below(upper: float) -> Domain:
    """Numbers strictly below `upper`.

    Args:
        upper: The end, which is left out.

    Returns:
        A domain, for `parameter`.

    Example:
        >>> print(jd.Below(2))
        below 2
    """
    return Domain(upper=upper)


def Between(lower: float, upper: float) -> Domain:
    """Numbers from `lower` to `upper`, both included.

    Args:
        lower, upper: The ends.

    Returns:
        A domain, for `parameter`.

    Example:
        >>> print(jd.Between(-1, 1))
        between -1 and 1
    """
    return Domain(lower, upper, closed=True)


Real = Domain()
"""Any finite number."""
Positive = Above(0)
"""Numbers above 0."""
NonNegative = Domain(lower=0, closed=True)
"""Numbers from 0 up."""

"""Notes by brute force, on the grids of `by_convolution`. Each gives a price and its error."""

import itertools

import numpy as np
from scipy import fft

from tests.engines.by_convolution import (
    Variance,
    dates_of,
    discount,
    growth,
    periods_backwards,
    twice,
)


def autocallable(model, note, market):
    """With a state for each number of coupons owed, and each node shared among the levels in its cell."""
    dates, maturity = dates_of(note), float(note.maturity)
    coupon_level = note.call_level if note.coupon_level is None else note.coupon_level
    has_date_today = len(dates_of(note.unchecked_replace(elapsed=note.elapsed - 1e-9))) > len(dates)
    owed = range(int(note.owed) + 1 + int(note.memory) * (len(dates) + 1))

    def on_date(level, held, is_last, is_listed):
        """`held` is by the number owed. At maturity it is the price over the reference."""
        pays, found = is_listed and level >= coupon_level, {}
        for count in owed:
            after = 0 if pays else min(count + int(note.memory), owed[-1])
            if is_last:
                rest = 1 if level >= note.protection else held
            else:
                rest = 1 if level >= note.call_level else held[after]
            found[count] = pays * note.coupon * (1 + count) + rest
        return found

    def value(grid):
        ratio = market.spot / note.reference * np.exp(grid.x)[None]
        edges = np.unique([0, note.call_level, coupon_level, note.protection, np.inf])
        with np.errstate(divide="ignore"):
            above = [np.clip(np.log(ratio / edge) / grid.step + 0.5, 0, 1) for edge in edges]
        held = ratio
        for start, end in periods_backwards(np.unique(np.round([*dates, maturity], 13))):
            where = end > maturity - 1e-12, end < dates[-1] + 1e-12
            parts = [on_date(edge, held, *where) for edge in edges[:-1]]
            shares = [low - high for low, high in itertools.pairwise(above)]
            held = {
                count: grid.held(
                    sum(x * part[count] for x, part in zip(shares, parts, strict=True)), start, end
                )
                for count in parts[0]
            }
        today = {count: grid.at_spot(values) for count, values in held.items()}
        if has_date_today:
            today = on_date(market.spot / note.reference, today, False, True)
        return today[int(note.owed)]

    if model.is_levy:
        return twice(value, model, note, market, 2**17)
    fine, rough = (value(Variance(model, market, maturity, nodes)) for nodes in (2**12, 2**11))
    return fine + (fine - rough) / 3, abs(fine - rough) / 3


def cliquet(model, note, market):
    """Each period's density is gathered on a lattice of sums, which keeps its mean."""
    past, dates = np.asarray(note.past), dates_of(note)
    so_far = np.clip(past[1:] / past[:-1] - 1, note.local_floor, note.local_cap).sum()

    def value(grid):
        size, lowest = len(grid.x) * 4, max(float(note.local_floor), -1.0)
        # A return past this much takes the sum past both global limits, whatever the others do.
        limits = [x for x in (note.global_floor, note.global_cap) if np.isfinite(x)]
        enough = max([0.1, *(x - so_far - len(dates) * lowest for x in limits)])
        width = min(note.local_cap - lowest, enough)
        step = width / np.floor((size - 2) / len(dates))
        spectrum, mean = 1, so_far
        for start, end in itertools.pairwise([0.0, *dates]):
            law = grid.law(end - start).conj() * np.exp(1j * grid.s.imag * grid.x[0])
            masses = fft.irfft(law, len(grid.x)) / grid.tilt
            opening = market.spot / past[-1] if start == 0 else 1
            returns = opening * np.exp(grid.x + growth(market, end) - growth(market, start)) - 1
            returns = np.clip(returns, lowest, note.local_cap)
            place = np.minimum(returns - lowest, width) / step
            left = np.floor(place).astype(int)
            lattice = np.bincount(left, masses * (left + 1 - place), size + 1)
            lattice += np.bincount(left + 1, masses * (place - left), size + 1)
            spectrum, mean = spectrum * fft.rfft(lattice[:size]), mean + masses @ returns
        sums, masses = so_far + len(dates) * lowest + step * np.arange(size), fft.irfft(spectrum)
        capped = mean if note.global_cap == np.inf else masses @ np.minimum(sums, note.global_cap)
        return discount(market, note.maturity) * (
            capped + masses @ np.maximum(note.global_floor - sums, 0)
        )

    return twice(value, model, note, market, 2**18)


def average_strike(model, contract, market):
    """The state is w = log(price / the sum so far), and the value is a call over that sum."""
    dates, maturity = dates_of(contract), float(contract.maturity)
    fixings, fixed = len(contract.past) + len(dates), contract.past.sum()

    def value(grid):
        share = np.maximum(1 - np.exp(-grid.x) / fixings, 0)[None]  # The call over the price.
        for start, end in periods_backwards(np.unique(np.round([*dates, maturity], 13))):
            if end < dates[-1] + 1e-12:
                if start == 0 and not fixed:
                    return np.exp(growth(market, end)) * np.interp(0, grid.x, share[0])
                share = np.interp(-np.logaddexp(-grid.x, 0), grid.x, share[0])[None]
            weight = np.exp(grid.x)
            share = grid.expected(share * weight, start, end) / weight
        return np.interp(np.log(market.spot / fixed), grid.x, share[0])

    call, error = twice(value, model, contract, market, 2**19, margin=np.log(3 * fixings) + 1)
    total = fixed + sum(market.spot * np.exp(growth(market, time)) for time in dates)
    gain = market.spot * np.exp(growth(market, maturity)) - total / fixings
    scale = discount(market, maturity)
    return scale * (market.spot * call - (contract.kind < 0) * gain), scale * market.spot * error

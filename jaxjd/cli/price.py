"""`jaxjd price` and `jaxjd greeks`."""

from collections.abc import Callable
from typing import Annotated

import jax
import numpy as np

from jaxjd.calibration import coordinates as chart
from jaxjd.cli import contracts, options, output, setting
from jaxjd.cli.options import option
from jaxjd.contracts.barrier import KNOCKS
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import Method
from jaxjd.engines.results import Greeks
from jaxjd.io.fits import to_json
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.serialise import to_dict
from jaxjd.pricing import evaluate
from jaxjd.risk.greeks import greeks


def _command(with_greeks: bool, summary: str) -> Callable[..., None]:
    def command(
        maturity: Annotated[list[float], option("Years to expiry; one or more.")],
        strike: Annotated[list[float] | None, option("Strike prices; one or more.")] = None,
        fit: setting.Fit = None,
        model: setting.ModelName = None,
        values: setting.Values = None,
        spot: options.Spot = None,
        rate: options.Rate = None,
        dividend: options.Dividend = None,
        cash_dividends: options.CashDividends = None,
        contract: Annotated[str, option(f"One of {', '.join(contracts.CLASSES)}.")] = "european",
        kind: Annotated[str | None, option("call or put. A lookback is a put by default.")] = None,
        pays: Annotated[str | None, option("Digital and barriers: cash or asset.")] = None,
        barrier: Annotated[float | None, option("Barrier and one-touch: its level.")] = None,
        knock: Annotated[
            str | None, option(f"Barrier: {', '.join(KNOCKS)}. Double: out or in.")
        ] = None,
        trigger: Annotated[
            float | None, option("Gap: the gross return that counts as a gap.")
        ] = None,
        periods: Annotated[
            int | None, option("Gap: the number of periods. Without it, the limit.")
        ] = None,
        floor: Annotated[float | None, option("Gap: the strike of the put sold.")] = None,
        extreme: Annotated[float | None, option("Lookback: the maximum or minimum so far.")] = None,
        dates: Annotated[
            list[str] | None, option("A whole number of equal periods, or times in years.")
        ] = None,
        rebate: Annotated[
            float | None, option("Barriers: cash paid in place of the option.")
        ] = None,
        hit: Annotated[bool, option("Barriers: it was reached in the past.", "--hit")] = False,
        lower: Annotated[float | None, option("Double barrier: the lower level.")] = None,
        upper: Annotated[float | None, option("Double barrier: the upper level.")] = None,
        average: Annotated[str | None, option("Asian: arithmetic or geometric.")] = None,
        past: Annotated[
            list[float] | None, option("Asian and cliquet: the fixings so far.")
        ] = None,
        moneyness: Annotated[
            list[float] | None, option("Forward start: strikes over the price then.")
        ] = None,
        start: Annotated[
            float | None, option("Forward start: years until the strike is set.")
        ] = None,
        pays_at: Annotated[str | None, option("One-touch: hit or maturity.")] = None,
        side: Annotated[
            str | None, option("One-touch: up or down. [default: from the spot]")
        ] = None,
        reference: Annotated[
            float | None, option("Autocallable: the price when it was struck.")
        ] = None,
        coupon: Annotated[float | None, option("Autocallable: for one date, such as 0.02.")] = None,
        call_level: Annotated[
            float | None, option("Autocallable: ends at this share of that.")
        ] = None,
        coupon_level: Annotated[float | None, option("Autocallable: pays at this share.")] = None,
        protection: Annotated[float | None, option("Autocallable: repays at this share.")] = None,
        memory: Annotated[
            bool, option("Autocallable: pays missed coupons later.", "--memory")
        ] = False,
        owed: Annotated[int | None, option("Autocallable: the coupons missed so far.")] = None,
        local_floor: Annotated[
            float | None, option("Cliquet: a period's least return, or -inf.")
        ] = None,
        local_cap: Annotated[
            float | None, option("Cliquet: a period's most return, or inf.")
        ] = None,
        global_floor: Annotated[float | None, option("Cliquet: the least sum, or -inf.")] = None,
        global_cap: Annotated[float | None, option("Cliquet: the most sum, or inf.")] = None,
        elapsed: Annotated[float | None, option("Years since the contract's dates began.")] = None,
        realised: Annotated[float | None, option("Swaps: the squared log returns so far.")] = None,
        method: contracts.MethodName = None,
        paths: contracts.Paths = 100_000,
        seed: contracts.Seed = 0,
        steps: Annotated[int | None, option("Monte Carlo: the time steps to maturity.")] = None,
        as_json: options.Json = False,
        out: options.Out = None,
        plot: options.Plot = None,
        extended: Annotated[
            bool, option("Add vega, vanna, volga and charm.", "--extended", hidden=not with_greeks)
        ] = False,
    ) -> None:
        flags = dict(locals())
        if extended and not with_greeks:
            raise ValueError("--extended adds to the Greeks. Use jaxjd greeks")
        options.check_targets([out, plot], [fit, model])
        chosen, market = setting.model_and_market(
            fit, model, values, cash_dividends, spot=spot, rate=rate, dividend=dividend
        )
        book = contracts.contract(contract, flags)
        options.warn_of_dynamics(chosen, [book], fit)
        arguments = (chosen, book, market, contracts.method(method, paths, seed, steps))
        with output.working("Pricing"):
            results = _greeks(*arguments, extended) if with_greeks else _prices(*arguments)
        given = {"maturity": book.maturity} | {
            name: flags[name] for name in ("strike", "moneyness") if flags[name]
        }
        table = {
            name: np.broadcast_to(x, results["price"].shape).ravel()
            for name, x in (given | results).items()
        }
        record = {"model": to_dict(chosen), **table}
        if out:
            output.write_table(out, table, record)
        if plot:
            from jaxjd import plot as pictures

            if with_greeks:
                figure = pictures.greeks(*arguments)
            elif book.is_exercisable and strike:
                figure = pictures.exercise_boundary(
                    chosen, book.replace(strike=strike[0], maturity=maturity[0]), market
                )
            else:
                figure = pictures.density(getattr(chosen, "surface", chosen), maturity)
            output.write_figure(plot, figure)
        if as_json:
            print(to_json(record), end="")
        else:
            name = repr(chosen)
            if len(chart.flatten(chosen)) > output.MOST_PARAMETERS:
                name = type(chosen).__name__
                table = {column: x for column, x in table.items() if not column.startswith("d_")}
            output.show(
                f"{type(book).__name__} under {name}",
                table,
                {"price": ".10g", "error": ".1e", "ok": ""},
            )

    command.__doc__ = summary
    return command


price = _command(
    False,
    "Prices options at each strike and maturity. --plot draws densities, or where to exercise.",
)
price_with_greeks = _command(
    True, "Prints each option's Greeks. --plot draws them against the strike."
)


def _prices(
    model: Model, contract: Contract, market: Market, method: Method | None
) -> dict[str, np.ndarray]:
    return vars(jax.device_get(evaluate(model, contract, market, method)))


def _greeks(
    model: Model, contract: Contract, market: Market, method: Method | None, extended: bool
) -> dict[str, np.ndarray]:
    found = jax.device_get(greeks(model, contract, market, method, extended=extended))
    errors = _columns(model, found.error) if found.error else {}
    return _columns(model, found) | {f"{name}_error": x for name, x in errors.items()}


def _columns(model: Model, found: Greeks) -> dict[str, np.ndarray]:
    others = "model", "error", "by_differences"
    result = {n: x for n, x in vars(found).items() if x is not None and n not in others}
    if found.model is None:
        return result
    leaves = [
        np.reshape(x, (*found.price.shape, x.size // found.price.size))
        for x in jax.tree.leaves(found.model)
    ]
    slopes = zip(chart.entries(model), np.moveaxis(np.concatenate(leaves, -1), -1, 0), strict=True)
    return result | {f"d_{entry.name}": x for entry, x in slopes}

"""`jaxjd price` and `jaxjd greeks`."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np

from jaxjd._core.records import declarations
from jaxjd.calibration import coordinates as chart
from jaxjd.calibration.forwards import warn_of_percentage
from jaxjd.cli import options, output
from jaxjd.cli.options import option
from jaxjd.contracts.barrier import KNOCKS
from jaxjd.contracts.base import Contract
from jaxjd.contracts.catalogue import CONTRACTS
from jaxjd.contracts.gap import Gap
from jaxjd.engines.base import Method
from jaxjd.engines.monte_carlo.method import MonteCarlo
from jaxjd.engines.table import METHODS
from jaxjd.io.fits import SavedFit, load_fit, to_json
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.serialise import from_dict, to_dict
from jaxjd.pricing import evaluate
from jaxjd.risk.greeks import greeks

_CONTRACTS = {cls.__name__.lower(): cls for cls in CONTRACTS}
_METHODS = {type(method).__name__.lower(): method for method in METHODS}


def _command(with_greeks: bool, summary: str) -> Callable[..., None]:
    def command(
        maturity: Annotated[list[float], option("Years to expiry; one or more.")],
        strike: Annotated[list[float] | None, option("Strike prices; one or more.")] = None,
        fit: Annotated[
            Path | None, option("A saved fit, which gives the model and the market.")
        ] = None,
        model: Annotated[
            str | None, option("A model's name, or the model as JSON or a .json file.")
        ] = None,
        values: Annotated[
            list[str] | None, option("NAME=VALUE for each parameter; a vector is 1,2.", "--set")
        ] = None,
        spot: options.Spot = None,
        rate: options.Rate = None,
        dividend: options.Dividend = None,
        cash_dividends: options.CashDividends = None,
        contract: Annotated[str, option(f"One of {', '.join(_CONTRACTS)}.")] = "european",
        kind: Annotated[str | None, option("call or put. A lookback is a put by default.")] = None,
        pays: Annotated[str | None, option("Digital: cash or asset.")] = None,
        barrier: Annotated[float | None, option("Barrier: its level.")] = None,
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
        past: Annotated[list[float] | None, option("Asian: the fixings so far.")] = None,
        moneyness: Annotated[
            list[float] | None, option("Forward start: strikes over the price then.")
        ] = None,
        start: Annotated[
            float | None, option("Forward start: years until the strike is set.")
        ] = None,
        method: Annotated[str | None, option(f"One of {', '.join(_METHODS)}.")] = None,
        paths: Annotated[int, option("Monte Carlo: the number of paths.")] = 100_000,
        seed: Annotated[int, option("Monte Carlo: the random seed.")] = 0,
        as_json: options.Json = False,
        out: options.Out = None,
        plot: options.Plot = None,
        extended: Annotated[
            bool, option("Add vega, vanna, volga and charm.", "--extended", hidden=not with_greeks)
        ] = False,
    ) -> None:
        if extended and not with_greeks:
            raise ValueError("--extended adds to the Greeks. Use jaxjd greeks")
        options.check_targets([out, plot], [fit, model])
        saved = load_fit(fit) if fit else None
        chosen = _model(model, options.pairs(values, "--set"), saved)
        market = _market(saved, spot=spot, rate=rate, dividend=dividend)
        if cash_dividends:
            market = market.replace(cash_dividends=options.dividends(cash_dividends))
        terms: dict[str, Any] = {"kind": kind, "pays": pays, "barrier": barrier, "knock": knock}
        terms |= {
            "trigger": trigger,
            "periods": periods,
            "floor": floor,
            "extreme": extreme,
            "strike": strike,
            "dates": _dates(dates),
        }
        terms |= {
            "rebate": rebate,
            "hit": hit or None,
            "lower": lower,
            "upper": upper,
            "average": average,
            "past": past,
        }
        terms |= {"moneyness": moneyness, "start": start}
        book = _contract(contract, np.array(maturity)[:, None], terms)
        arguments = (chosen, book, market, _method(method, paths, seed))
        with output.working("Pricing"):
            results = _greeks(*arguments, extended) if with_greeks else _prices(*arguments)
        given = {"maturity": book.maturity} | {
            name: terms[name] for name in ("strike", "moneyness") if terms[name]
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
                figure = pictures.density(chosen, maturity)
            output.write_figure(plot, figure)
        if as_json:
            print(to_json(record), end="")
        else:
            output.show(
                f"{type(book).__name__} under {chosen!r}",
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


def _model(text: str | None, values: dict[str, str], saved: SavedFit | None) -> Model:
    if (text is None) == (saved is None):
        raise ValueError(
            "Give either --fit FILE, or --model NAME with --set NAME=VALUE for each parameter"
        )
    model = saved.model if saved else options.model_from(text or "")
    if not isinstance(model, type):
        changes = {name: options.one_number(value, name) for name, value in values.items()}
        return from_dict(to_dict(chart.with_values(model, changes)))
    vectors = {name for name, spec in declarations(model).items() if spec.vector}
    fields = {
        name: (options.numbers if name in vectors else options.one_number)(x, name)
        for name, x in values.items()
    }
    return from_dict({"type": model.__name__, **fields})


def _market(saved: SavedFit | None, **fields: float | None) -> Market:
    given = {name: value for name, value in fields.items() if value is not None}
    if saved is None and "spot" not in given:
        raise ValueError("Give --spot, or --fit FILE")
    for name in given.keys() - {"spot"}:
        warn_of_percentage(name, given[name])
    return (saved.market if saved else Market(1.0)).replace(**given)


def _contract(name: str, maturity: np.ndarray, terms: dict[str, Any]) -> Any:
    if options.plain_name(name) not in _CONTRACTS:
        raise ValueError(f"There is no contract {name!r}. Use one of {', '.join(_CONTRACTS)}")
    cls, given = (
        _CONTRACTS[options.plain_name(name)],
        {term: x for term, x in terms.items() if x is not None},
    )
    given |= {"maturity": maturity} | ({"periods": terms["periods"]} if cls is Gap else {})
    fields = {field.name: field.default for field in dataclasses.fields(cls)}
    if extra := sorted(given.keys() - fields.keys()):
        raise ValueError(f"--contract {name} takes no --{extra[0]}")
    if missing := [
        term
        for term, default in fields.items()
        if default is dataclasses.MISSING and term not in given
    ]:
        raise ValueError(f"--contract {name} needs --{missing[0]}")
    return cls(**given)


def _dates(words: list[str] | None) -> int | list[float] | None:
    """12 is a number of periods, and 0.5 or 1.0 is a time."""
    if words and len(words) == 1 and words[0].isdigit():
        return int(words[0])
    return options.numbers(",".join(words), "--dates") if words else None


def _method(name: str | None, paths: int, seed: int) -> Method | None:
    if name is not None and options.plain_name(name) not in _METHODS:
        raise ValueError(f"There is no method {name!r}. Use one of {', '.join(_METHODS)}")
    method = _METHODS[options.plain_name(name)] if name else None
    return MonteCarlo(jax.random.key(seed), paths) if isinstance(method, MonteCarlo) else method


def _prices(
    model: Model, contract: Contract, market: Market, method: Method | None
) -> dict[str, np.ndarray]:
    return vars(jax.device_get(evaluate(model, contract, market, method)))


def _greeks(
    model: Model, contract: Contract, market: Market, method: Method | None, extended: bool
) -> dict[str, np.ndarray]:
    found = jax.device_get(greeks(model, contract, market, method, extended=extended))
    result = {name: x for name, x in vars(found).items() if x is not None}
    leaves = map(
        functools.partial(np.reshape, shape=(*result["price"].shape, -1)),
        jax.tree.leaves(result.pop("model")),
    )
    slopes = np.moveaxis(np.concatenate(list(leaves), -1), -1, 0)
    return result | {
        f"d_{entry.name}": x for entry, x in zip(chart.entries(model), slopes, strict=True)
    }

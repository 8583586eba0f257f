"""`jaxjd price` and `jaxjd greeks`."""

import dataclasses
import functools
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np

from jaxjd import pricing
from jaxjd._core.records import declarations
from jaxjd.calibration import coordinates as chart
from jaxjd.calibration.forwards import warn_of_percentage
from jaxjd.cli import options, output
from jaxjd.cli.options import option
from jaxjd.contracts import vanilla as contracts
from jaxjd.engines.monte_carlo.method import MonteCarlo
from jaxjd.io.fits import load_fit, to_json
from jaxjd.market.curve import Market
from jaxjd.models.serialise import from_dict, to_dict
from jaxjd.risk.greeks import greeks

_CONTRACTS = {
    name.lower(): getattr(contracts, name)
    for name in ("European", "Digital", "Gap", "Barrier", "Lookback")
}
_METHODS = {type(method).__name__.lower(): method for method in pricing.METHODS}


def _command(with_greeks: bool, summary: str) -> Any:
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
        contract: Annotated[str, option(f"One of {', '.join(_CONTRACTS)}.")] = "european",
        kind: Annotated[str | None, option("call or put. A lookback is a put by default.")] = None,
        pays: Annotated[str | None, option("Digital: cash or asset.")] = None,
        barrier: Annotated[float | None, option("Barrier: its level.")] = None,
        knock: Annotated[str | None, option(f"Barrier: {', '.join(contracts.KNOCKS)}.")] = None,
        trigger: Annotated[
            float | None, option("Gap: the gross return that counts as a gap.")
        ] = None,
        periods: Annotated[
            int | None, option("Gap: the number of periods. Without it, the limit.")
        ] = None,
        floor: Annotated[float | None, option("Gap: the strike of the put sold.")] = None,
        extreme: Annotated[float | None, option("Lookback: the maximum or minimum so far.")] = None,
        method: Annotated[str | None, option(f"One of {', '.join(_METHODS)}.")] = None,
        paths: Annotated[int, option("Monte Carlo: the number of paths.")] = 100_000,
        seed: Annotated[int, option("Monte Carlo: the random seed.")] = 0,
        as_json: options.Json = False,
        out: options.Out = None,
        plot: options.Plot = None,
    ) -> None:
        options.check_targets([out, plot], [fit, model])
        saved = load_fit(fit) if fit else None
        chosen = _model(model, options.pairs(values, "--set"), saved)
        market = _market(saved, spot=spot, rate=rate, dividend=dividend)
        terms: dict[str, Any] = {"kind": kind, "pays": pays, "barrier": barrier, "knock": knock}
        terms |= {
            "trigger": trigger,
            "periods": periods,
            "floor": floor,
            "extreme": extreme,
            "strike": strike,
        }
        book = _contract(contract, np.array(maturity)[:, None], terms)
        arguments = (chosen, book, market, _method(method, paths, seed))
        with output.working("Pricing"):
            results = _greeks(*arguments) if with_greeks else _prices(*arguments)
        given = {"maturity": book.maturity} | ({"strike": book.strike} if strike else {})
        table = {
            name: np.broadcast_to(x, results["price"].shape).ravel()
            for name, x in (given | results).items()
        }
        record = {"model": to_dict(chosen), **table}
        if out:
            output.write_table(out, table, record)
        if plot:
            from jaxjd import plot as pictures

            output.write_figure(
                plot,
                pictures.greeks(*arguments) if with_greeks else pictures.density(chosen, maturity),
            )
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


price = _command(False, "Prices options at each strike and maturity. --plot draws the densities.")
price_with_greeks = _command(
    True, "Prints each option's Greeks. --plot draws them against the strike."
)


def _model(text: str | None, values: dict[str, str], saved: Any) -> Any:
    if (text is None) == (saved is None):
        raise ValueError(
            "Give either --fit FILE, or --model NAME with --set NAME=VALUE for each parameter"
        )
    model = saved.model if text is None else options.model_from(text)
    if not isinstance(model, type):
        changes = {name: options.one_number(value, name) for name, value in values.items()}
        return from_dict(to_dict(chart.with_values(model, changes)))
    vectors = {name for name, spec in declarations(model).items() if spec.vector}
    fields = {
        name: (options.numbers if name in vectors else options.one_number)(x, name)
        for name, x in values.items()
    }
    return from_dict({"type": model.__name__, **fields})


def _market(saved: Any, **fields: float | None) -> Market:
    given = {name: value for name, value in fields.items() if value is not None}
    if saved is None and "spot" not in given:
        raise ValueError("Give --spot, or --fit FILE")
    for name in given.keys() - {"spot"}:
        warn_of_percentage(name, given[name])
    return saved.market.replace(**given) if saved else Market(**given)


def _contract(name: str, maturity: np.ndarray, terms: dict[str, Any]) -> Any:
    if name.lower() not in _CONTRACTS:
        raise ValueError(f"There is no contract {name!r}. Use one of {', '.join(_CONTRACTS)}")
    cls, given = _CONTRACTS[name.lower()], {term: x for term, x in terms.items() if x is not None}
    given |= {"maturity": maturity} | (
        {"periods": terms["periods"]} if cls is contracts.Gap else {}
    )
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


def _method(name: str | None, paths: int, seed: int) -> Any:
    if name is not None and options.plain_name(name) not in _METHODS:
        raise ValueError(f"There is no method {name!r}. Use one of {', '.join(_METHODS)}")
    method = name and _METHODS[options.plain_name(name)]
    return MonteCarlo(jax.random.key(seed), paths) if isinstance(method, MonteCarlo) else method


def _prices(*arguments: Any) -> dict[str, Any]:
    return vars(jax.device_get(pricing.evaluate(*arguments)))


def _greeks(model: Any, *arguments: Any) -> dict[str, Any]:
    result = dict(vars(jax.device_get(greeks(model, *arguments))))
    leaves = map(
        functools.partial(np.reshape, shape=(*result["price"].shape, -1)),
        jax.tree.leaves(result.pop("model")),
    )
    slopes = np.moveaxis(np.concatenate(list(leaves), -1), -1, 0)
    return result | {
        f"d_{entry.name}": x for entry, x in zip(chart.entries(model), slopes, strict=True)
    }

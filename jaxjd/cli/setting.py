"""The model and the market that a command prices in: from a saved fit, or from flags."""

from pathlib import Path
from typing import Annotated

from jaxjd._core.records import declarations
from jaxjd.calibration import coordinates as chart
from jaxjd.calibration.forwards import warn_of_percentage
from jaxjd.cli import options
from jaxjd.cli.options import option
from jaxjd.io.fits import SavedFit, load_fit
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.serialise import from_dict, to_dict

Fit = Annotated[Path | None, option("A saved fit, which gives the model and the market.")]
ModelName = Annotated[
    str | None, option("A model's name, or the model as JSON or a .json file.", "--model")
]
Values = Annotated[
    list[str] | None,
    option("NAME=VALUE for each parameter; a vector is 1,2, and a matrix 1,2/3,4.", "--set"),
]


def model_and_market(
    fit: Path | None,
    model: str | None,
    values: list[str] | None,
    cash_dividends: list[str] | None,
    **fields: float | None,
) -> tuple[Model, Market]:
    """`values` and the market's `fields` replace those of a fit."""
    saved = load_fit(fit) if fit else None
    chosen, market = _model(model, options.pairs(values, "--set"), saved), _market(saved, **fields)
    if cash_dividends:
        market = market.replace(cash_dividends=options.dividends(cash_dividends))
    return chosen, market


def _model(text: str | None, values: dict[str, str], saved: SavedFit | None) -> Model:
    if (text is None) == (saved is None):
        raise ValueError(
            "Give either --fit FILE, or --model NAME with --set NAME=VALUE for each parameter"
        )
    model = saved.model if saved else options.model_from(text or "")
    if not isinstance(model, type):
        changes = {name: options.one_number(value, name) for name, value in values.items()}
        return from_dict(to_dict(chart.with_values(model, changes)))
    axes = {name: spec.axes for name, spec in declarations(model).items()}
    readers = options.one_number, options.numbers, options.rows_of_numbers
    fields = {name: readers[axes.get(name, 0)](x, name) for name, x in values.items()}
    return from_dict({"type": model.__name__, **fields})


def _market(saved: SavedFit | None, **fields: float | None) -> Market:
    given = {name: value for name, value in fields.items() if value is not None}
    if saved is None and "spot" not in given:
        raise ValueError("Give --spot, or --fit FILE")
    for name in given.keys() - {"spot"}:
        warn_of_percentage(name, given[name])
    return (saved.market if saved else Market(1.0)).replace(**given)

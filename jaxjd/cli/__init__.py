"""The `jaxjd` command."""

import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import typer

from jaxjd._core.programs.cache import keep_programs_in, usual_folder
from jaxjd.cli import calibrate, estimate, price, risk, scenarios
from jaxjd.cli.messages import with_flags
from jaxjd.cli.options import is_model_name, parameter_help
from jaxjd.cli.output import printable

app = typer.Typer(
    help="Option pricing under jumps and stochastic volatility.",
    add_completion=False,
    rich_markup_mode=None,
)
app.command("price", epilog=parameter_help())(price.price)
app.command("greeks", epilog=parameter_help())(price.price_with_greeks)
app.command("calibrate", epilog=parameter_help())(calibrate.calibrate)
app.command("estimate")(estimate.estimate)
app.command("scenarios", epilog=parameter_help())(scenarios.scenarios)
app.command("risk")(risk.risk)


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs a command. A user's mistake gets one line on standard error."""
    jax.config.update("jax_enable_x64", True)
    keep_programs_in(folder := None if os.environ.get("JAXJD_CACHE") == "" else usual_folder())
    if folder:  # A program that came from JAX's own cache loses its machine code when stored again.
        jax.config.update("jax_enable_compilation_cache", False)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may have letters that the terminal lacks.
        sys.stdout.reconfigure(errors="replace")
    words = _repeat_flags(list(sys.argv[1:] if arguments is None else arguments) or ["--help"])
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_: _complain("warning", message)  # type: ignore[assignment]
        try:
            status = app(words, prog_name="jaxjd", standalone_mode=False)
        except BrokenPipeError:
            status = 1
        except OSError as error:
            status = _complain(
                "error", f"{error.filename}: {error.strerror}" if error.filename else error
            )
        except (ValueError, TypeError, ImportError) as error:
            status = _complain("error", error)
        except Exception as error:
            if not hasattr(error, "format_message"):  # Typer's usage errors have one.
                raise
            status = 1 + _complain("error", f"{error.format_message()} See --help.")
        finally:
            keep_programs_in(None)
    sys.exit(status or 0)


def _complain(label: str, message: Any) -> int:
    print(f"jaxjd: {label}: {printable(with_flags(str(message)))}", file=sys.stderr)
    return 1


def _repeat_flags(words: list[str]) -> list[str]:
    """Lets a flag take several values, as in `--strike 90 100`, by repeating it before each."""
    number, pair = (
        re.compile(r"-?[\d.]+(e[-+]?\d+)?").fullmatch,
        re.compile(r"[\w.]+[=:].*").fullmatch,
    )
    takes: dict[str, Callable[[str], object]] = {"--model": is_model_name}
    takes |= dict.fromkeys(
        (
            "--strike",
            "--maturity",
            "--dates",
            "--past",
            "--moneyness",
            "--spot-shocks",
            "--vol-shocks",
        ),
        number,
    )
    takes |= dict.fromkeys(
        ("--set", "--fix", "--bound", "--column", "--scale", "--kinds", "--cash-dividends"), pair
    )
    takes["--vix-column"] = pair
    by_name = re.compile(r"[^-=][^=]*=.+").fullmatch
    takes |= dict.fromkeys(("--spot", "--fit", "--dividend", "--history"), by_name)
    result: list[str] = []
    for word in words:
        flag = result[-2] if len(result) > 1 else ""
        result += [flag, word] if flag in takes and takes[flag](word) else [word]
    return result

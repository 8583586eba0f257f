"""The `jaxjd` command."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import typer

from jaxjd._core.compiling import keep_programs_in
from jaxjd.cli import calibrate, estimate, price, scenarios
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
app.command("scenarios")(scenarios.scenarios)

_FLAGGED = "spot|date|rate|dividend|expiry|kind|underlying|decimal|encoding|sheet"


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs a command. A user's mistake gets one line on standard error."""
    jax.config.update("jax_enable_x64", True)
    keep_programs_in(_cache_folder())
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
    """Prints one line, naming flags where the library names its arguments."""
    text = re.sub(r"columns=\{'(\w+)': '([^']*)'[^}]*\}", r"--column \1=\2", str(message))
    text = text.replace("dayfirst=True or dayfirst=False", "--day-first or --month-first").replace(
        "columns=", "--column"
    )
    text = re.sub(
        rf"\b({_FLAGGED})=(?=(')?)", lambda found: f"--{found[1]}" + " " * bool(found[2]), text
    )
    print(f"jaxjd: {label}: {printable(text)}", file=sys.stderr)
    return 1


def _repeat_flags(words: list[str]) -> list[str]:
    """Lets a flag take several values, as in `--strike 90 100`, by repeating it before each."""
    number, pair = re.compile(r"-?[\d.]+(e[-+]?\d+)?").fullmatch, re.compile(r"[\w.]+=.*").fullmatch
    takes: dict[str, Any] = {"--strike": number, "--maturity": number, "--model": is_model_name}
    takes |= dict.fromkeys(("--set", "--fix", "--bound", "--column"), pair)
    result: list[str] = []
    for word in words:
        flag = result[-2] if len(result) > 1 else ""
        result += [flag, word] if flag in takes and takes[flag](word) else [word]
    return result


def _cache_folder() -> Path | None:
    """`JAXJD_CACHE` if set, where empty means none. Else a folder in the user's cache."""
    if "JAXJD_CACHE" in os.environ:
        return Path(os.environ["JAXJD_CACHE"]) / "programs" if os.environ["JAXJD_CACHE"] else None
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    root = (
        os.environ.get("XDG_CACHE_HOME")
        or os.environ.get("LOCALAPPDATA")
        or os.path.expanduser(usual)
    )
    return Path(root) / "jaxjd" / "programs"

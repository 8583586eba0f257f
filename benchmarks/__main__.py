"""python -m benchmarks [SECTION ...] [--data FOLDER] [--plot FILE] [--models NAME ...] [--sync]"""

import argparse
import os
import pkgutil
import platform
from importlib.metadata import distributions
from pathlib import Path

import jax

from benchmarks.standard import MODELS

# Each is imported when it runs, so that a section needs only its own peers.
SECTIONS = {
    "compiling": "processes:compiling",
    "headline": "headline:run",
    "derivatives": "derivatives:warm",
    "first-derivatives": "derivatives:first_calls",
    "dynamics": "dynamics:run",
    "single-stocks": "single_stocks:run",
    "devices": "devices:run",
    "surface": "surface:prices",
    "scenarios": "surface:scenarios",
    "volatility": "volatility:run",
    "dax": "fits:dax",
    "spx": "fits:spx",
    "spread": "spreads:run",
    "likelihood": "fits:likelihood",
    "exercise": "exercise:run",
    "paths": "paths:run",
    "sampling": "sampling:run",
    "rough": "rough:surface",
    "rough-fits": "rough:fits",
    "books": "books:run",
    "accounts": "accounts:run",
    "exotics": "exotics:run",
    "methods": "methods:run",
    "scale": "processes:scale",
    "cold": "processes:cold",
    "accuracy": "accuracy:run",
}
PACKAGES = ("jax", "numpy", "scipy", "QuantLib", "pyfeng", "fourier-option-pricer")


def main() -> None:
    parser = argparse.ArgumentParser(description="Times jaxjd and its peers. Prints Markdown.")
    parser.add_argument("sections", nargs="*", help=f"Any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--data", type=Path, default=Path("../shared/market"), help="Market files")
    parser.add_argument("--plot", type=Path, help="Where `surface` draws error against time")
    parser.add_argument(
        "--models", nargs="+", choices=MODELS, default=MODELS, help="On the surface"
    )
    parser.add_argument(
        "--runs", type=int, default=3, help="Processes, or for `devices` warm calls"
    )
    parser.add_argument("--sync", action="store_true", help="Turn off JAX's asynchronous dispatch")
    parser.add_argument("--scenarios", type=int, default=40_000, help="For `devices`: 64 or more")
    parser.add_argument("--store", action="store_true", help="`devices` stores its results anew")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"There is no section {min(unknown)}. Use any of {', '.join(SECTIONS)}")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", not options.sync)
    print(f"{os.cpu_count()} cores, {jax.default_backend()}, Python {platform.python_version()},")
    installed = {one.name: one.version for one in distributions()}
    print(", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed))
    for name in options.sections or SECTIONS:
        try:
            pkgutil.resolve_name(f"benchmarks.{SECTIONS[name]}")(options)
        except FileNotFoundError as error:
            print(f"\nSkipped {name}: there is no {error.filename}. Name its folder with --data.")


if __name__ == "__main__":
    main()

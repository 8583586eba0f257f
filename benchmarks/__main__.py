"""python -m benchmarks [SECTION ...] [--data FOLDER] [--plot FILE] [--models NAME ...] [--sync]"""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks import (
    accounts,
    accuracy,
    books,
    exercise,
    exotics,
    fits,
    headline,
    methods,
    paths,
    processes,
    rough,
    sampling,
    spreads,
    surface,
    volatility,
)
from benchmarks.standard import MODELS

SECTIONS = {
    "compiling": processes.compiling,
    "headline": headline.run,
    "surface": surface.prices,
    "scenarios": surface.scenarios,
    "volatility": volatility.run,
    "dax": fits.dax,
    "spx": fits.spx,
    "spread": spreads.run,
    "likelihood": fits.likelihood,
    "exercise": exercise.run,
    "paths": paths.run,
    "sampling": sampling.run,
    "rough": rough.surface,
    "rough-fits": rough.fits,
    "books": books.run,
    "accounts": accounts.run,
    "exotics": exotics.run,
    "methods": methods.run,
    "scale": processes.scale,
    "cold": processes.cold,
    "accuracy": accuracy.run,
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
        "--runs", type=int, default=3, help="Processes for `compiling`, `headline` and `accounts`"
    )
    parser.add_argument("--sync", action="store_true", help="Turn off JAX's asynchronous dispatch")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"There is no section {min(unknown)}. Use any of {', '.join(SECTIONS)}")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", not options.sync)
    print(f"{os.cpu_count()} cores, {jax.default_backend()}, Python {platform.python_version()},")
    print(", ".join(f"{name} {version(name)}" for name in PACKAGES))
    for name in options.sections or SECTIONS:
        try:
            SECTIONS[name](options)
        except FileNotFoundError as error:
            print(f"\nSkipped {name}: there is no {error.filename}. Name its folder with --data.")


if __name__ == "__main__":
    main()

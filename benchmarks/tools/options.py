"""The command line of a script."""

import argparse
import pathlib
from collections.abc import Sequence

import jax


def options(description: str | None, name: str, parts: Sequence[str] = (), **numbers: int) -> argparse.Namespace:
    """Parse the command line, make the output folder, and switch to float64."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a small run that needs no data and changes no page")
    parser.add_argument("--out", type=pathlib.Path, default=pathlib.Path("results"), help="default: results")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=list(parts), help="run only these parts")
    for option, default in numbers.items():
        parser.add_argument(f"--{option}", type=int, help=f"default: {default:,}, and less with --quick")
    parsed = parser.parse_args()
    parsed.script = name
    parsed.out = parsed.out / (f"{name}-quick" if parsed.quick else name)
    parsed.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    return parsed

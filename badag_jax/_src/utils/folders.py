"""A flat dict of arrays, whose names are paths such as `memory/sums/0`."""

from typing import Any


def arrays_under(folder: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(f"{folder}/"): array for name, array in arrays.items() if name.startswith(f"{folder}/")}


def listed_under(folder: str, arrays: dict[str, Any]) -> list[Any]:
    return [arrays[f"{folder}/{index}"] for index in range(len(arrays_under(folder, arrays)))]

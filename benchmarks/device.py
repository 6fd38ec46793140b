"""Runs the cells of the notebook on devices, but for the first, which installs the library."""

import json
import pathlib

from benchmarks.tools.page import machine

NOTEBOOK = pathlib.Path(__file__).parents[1] / "notebooks" / "06_device_speed.ipynb"


def main() -> None:
    cells = [cell for cell in json.loads(NOTEBOOK.read_bytes())["cells"] if cell["cell_type"] == "code"]
    print("Hardware:", machine())
    exec(compile("\n".join("".join(cell["source"]) for cell in cells[1:]), NOTEBOOK.name, "exec"), {})


if __name__ == "__main__":
    main()

"""Runs the cells of the notebook on devices, but for the first, which installs the library."""

import json
import pathlib

import matplotlib.pyplot as plt

from benchmarks.tools.page import machine

NOTEBOOK = pathlib.Path(__file__).parents[1] / "notebooks" / "06_device_speed.ipynb"
FIGURE = pathlib.Path("results", "device.png")


def main() -> None:
    cells = [cell for cell in json.loads(NOTEBOOK.read_bytes())["cells"] if cell["cell_type"] == "code"]
    print("Hardware:", machine())
    exec(compile("\n".join("".join(cell["source"]) for cell in cells[1:]), NOTEBOOK.name, "exec"), {})
    FIGURE.parent.mkdir(exist_ok=True)
    plt.savefig(FIGURE, dpi=150)
    print("Figure:", FIGURE)


if __name__ == "__main__":
    main()

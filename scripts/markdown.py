"""Tables that can be pasted into the docs."""

import numpy as np


def text(cell: object) -> str:
    if isinstance(cell, list | tuple | np.ndarray):
        return " ".join(map(text, cell))
    return f"{cell:.4f}" if isinstance(cell, float) else "off" if cell is None else str(cell)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(text, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))

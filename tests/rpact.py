"""Designs from rpact 3.3.4: normal outcomes with sd 1, effect 0.3, three equal stages, 1:1."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri


class Row(NamedTuple):
    function: tuple
    alpha: list
    z: list
    size: float
    power: float = 0.9
    beta: list | None = None
    failure_z: list | None = None
    binding: bool = False

    @property
    def all_z(self):
        return np.array(self.z + (self.failure_z or []))

    def compare(self, result):
        """A design's final size and z, and whether they are within 2% and 0.03 (0.08 above 3)."""
        failure = result["failure"]["thresholds"] if self.beta else []
        size, z = result["sizes"][-1]["total"], ndtri(result["success"]["thresholds"] + failure)
        close = np.abs(z - self.all_z) <= np.where(self.all_z > 3, 0.08, 0.03)
        return size, z, bool(close.all() and abs(size / self.size - 1) <= 0.02)

    @property
    def spec(self):
        name, argument = self.function
        spending = name if argument is None else f"{name}({argument})"
        spec = {
            "model": {"name": "normal", "sd": 1.0},
            "hypothesis": {"lower": 0.0},
            "analyses": {"spacing": [1, 2, 3]},
            "scenarios": {
                "null": {"control": 0.0, "treatment": 0.0},
                "alternative": {"control": 0.0, "treatment": 0.3},
            },
            "success": {"alpha": 0.025, "spending": spending},
            "search": {"power": self.power},
            "simulation": {"trials": 1_000_000},
        }
        failure = {"on": "posterior", "beta": self.beta, "binding": self.binding}
        return spec | {"failure": failure} if self.beta else spec


_HSD = (("hsd", -4), [0.00130306, 0.00624645, 0.025])
NORMAL = {
    "obrien-fleming": Row(
        ("obrien-fleming", None), [0.000103506, 0.00604839, 0.025], [3.7103, 2.5114, 1.9930], 472.5
    ),
    "pocock": Row(("pocock", None), [0.0113208, 0.0190846, 0.025], [2.2794, 2.2949, 2.2959], 539.0),
    "hsd": Row(*_HSD, [3.0107, 2.5465, 1.9992], 474.1),
    "power": Row(("power", 2), [0.00277778, 0.0111111, 0.025], [2.7729, 2.3473, 2.0619], 486.2),
    "non-binding": Row(
        *_HSD, [3.0107, 2.5465, 1.9992], 416.6, 0.85, [0.01, 0.05], [-0.5587, 0.8154]
    ),
    "binding": Row(
        *_HSD, [3.0107, 2.5465, 1.9792], 411.4, 0.85, [0.01, 0.05], [-0.5697, 0.7998], True
    ),
}

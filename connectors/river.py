"""The transport map as a step of a river pipeline."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from river import base

from streamot.errors import check_number
from streamot.solvers.semidiscrete.solver import SemiDiscreteOT
from streamot.storage.older.pickles import renewed
from streamot.storage.state import decode, encode
from streamot.tables.points import one_point, read_points
from streamot.tables.rows import Rows


class DriftCorrector(base.Transformer):
    """Moves rows of a drifted stream back to where such rows lay in the reference.

    A model trained on the reference then keeps working through a change of offset, gain or units.
    It cannot help where the mix of classes changes: transport would undo that too.

    Parameters
    ----------
    reference
        Rows of numbers. Columns are put on one scale.
    half_life
        How many rows it takes to follow a change.
    points
        The most rows of the reference that are kept, evenly spaced. Outputs are averages of near ones.
    """

    def __init__(self, reference: Rows, half_life: float = 500, points: int = 1000) -> None:
        check_number("points", points, 1, whole=True)
        self.reference, self.half_life, self.points = reference, half_life, points
        rows, self._layout = read_points(reference, None)
        self._scale = np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1)
        support = rows[np.linspace(0, len(rows) - 1, min(points, len(rows))).astype(int)] / self._scale
        epsilon = SemiDiscreteOT(support).epsilon_ / 5
        self._solver = SemiDiscreteOT(support, epsilon=epsilon, half_life=half_life)

    def learn_one(self, x: dict[Hashable, Any]) -> None:
        self._solver.learn_many(self._scaled(x))

    def transform_one(self, x: dict[Hashable, Any]) -> dict[Hashable, Any]:
        return self._layout.as_dict(self._solver.transform_many(self._scaled(x))[0] * self._scale)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_layout": encode(self._layout)}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        layout = attributes["_layout"]
        vars(self).update(attributes, _layout=decode(layout) if isinstance(layout, bytes) else renewed(layout))

    def _scaled(self, x: dict[Hashable, Any]) -> Rows:
        points, self._layout = read_points(one_point(x, self._layout), self._layout)
        return points / self._scale

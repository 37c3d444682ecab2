"""The transport map as a step of a river pipeline."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from river import base

from streamot.errors import check_number
from streamot.kernels.jit import Array
from streamot.solvers.semidiscrete.solver import SemiDiscreteOT
from streamot.storage.model import core_of
from streamot.storage.older.pickles import renewed
from streamot.storage.state import decode, encode
from streamot.tables.points import one_point, read_points
from streamot.tables.rows import Rows, is_batch, is_named, is_source, to_table
from streamot.tables.values import is_list, match_names, parse_numbers, plain

#: The span, in rows, of the moving average that stands in for missing features.
_TYPICAL_ROWS = 50


class DriftCorrector(base.Transformer):
    """Moves rows of a drifted stream back to where such rows lay in the reference.

    A model trained on the reference then keeps working through a change of offset, gain or units.
    It cannot help where the mix of classes changes: transport would undo that too.

    Parameters
    ----------
    reference
        Rows, or river's (features, target) pairs. Their numeric columns are put on one scale. Any other
        feature is passed on unchanged, and a row that lacks some of them is placed by the rest.
    half_life
        How many rows it takes to follow a change.
    points
        The most rows of the reference that are kept, evenly spaced. Outputs are averages of near ones.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> corrector = DriftCorrector({"celsius": random.normal(20, 3, 1000)})
    >>> for kelvin in random.normal(293, 3, 3000):
    ...     corrector.learn_one({"celsius": kelvin})
    >>> round(corrector.transform_one({"celsius": 293})["celsius"])
    20
    """

    #: The running mean of the stream's rows, which stands in for the features that one lacks.
    _typical: Array | None = None

    def __init__(self, reference: Rows, half_life: float = 500, points: int = 1000) -> None:
        check_number("points", points, 1, whole=True)
        if is_source(reference):
            reference = to_table(reference)
        elif not (is_batch(reference) or isinstance(reference, Mapping)):
            reference = [
                each[0] if isinstance(each, tuple) and isinstance(each[0], Mapping) else each for each in reference
            ]
        self.reference, self.half_life, self.points = reference, half_life, points
        rows, self._layout = read_points(_numeric(reference), None)
        self._scale = np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1)
        support = rows[np.linspace(0, len(rows) - 1, min(points, len(rows))).astype(int)] / self._scale
        epsilon = SemiDiscreteOT(support).epsilon_ / 5
        self._solver = SemiDiscreteOT(support, epsilon=epsilon, half_life=half_life)

    def learn_one(self, x: dict[Hashable, Any]) -> None:
        """Learn from one row of the drifted stream.

        Parameters
        ----------
        x
            Its features.
        """
        point, lacking = self._scaled(x)
        if not lacking:
            self._solver.learn_many(point)
            typical = point[0] if self._typical is None else self._typical
            self._typical = typical + (point[0] - typical) / _TYPICAL_ROWS

    def transform_one(self, x: dict[Hashable, Any]) -> dict[Hashable, Any]:
        """Move one row back to the reference.

        Parameters
        ----------
        x
            Its features.

        Returns
        -------
        dict
            The same features, with the numbers of the reference corrected.
        """
        point, lacking = self._scaled(x)
        moved = self._layout.as_dict(self._solver.transform_many(point)[0] * self._scale)
        if not self._is_flat(x):
            return moved
        own = {key: moved[name] for name, key in self._keys(x).items() if name not in lacking}
        return dict(x) | own

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_layout": encode(self._layout)}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        layout = attributes["_layout"]
        vars(self).update(attributes, _layout=decode(layout) if isinstance(layout, bytes) else renewed(layout))

    def _is_flat(self, x: Any) -> bool:
        """Whether the row is a dict of features, and the reference has names to match them by."""
        named = self._layout.names is not None and isinstance(x, Mapping)
        return named and not any(isinstance(value, Mapping) for value in x.values())

    def _keys(self, x: Mapping[Hashable, Any]) -> dict[str, Hashable]:
        """The row's own key for each column of the reference that it has."""
        names, keys = self._layout.names or [], list(x)
        places = match_names(names, [str(key) for key in keys])
        return {name: keys[place] for name, place in zip(names, places, strict=True) if place is not None}

    def _scaled(self, x: Any) -> tuple[Array, list[str]]:
        """A row as a point, and the columns that it lacks."""
        names, lacking = self._layout.names or [], []
        if self._is_flat(x):
            x = {name: x[key] for name, key in self._keys(x).items() if x[key] is not None}
            if lacking := [name for name in names if name not in x]:
                typical = core_of(self._solver).config.support.mean(axis=0) if self._typical is None else self._typical
                x = self._layout.as_dict(typical * self._scale) | x
        points, self._layout = read_points(one_point(x, self._layout), self._layout)
        return points / self._scale, lacking


def _numeric(reference: Rows) -> Rows:
    """Without the columns that hold no number at all."""
    if not is_named(reference):
        return reference
    table = to_table(reference)
    columns = enumerate(map(plain, table.columns))
    return table.select([i for i, each in columns if is_list(each) or not np.isnan(parse_numbers(each)[0]).all()])

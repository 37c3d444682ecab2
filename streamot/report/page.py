"""A model's report, as a file or in a notebook."""

import warnings
from html import escape
from typing import Any

from ..compare.comparison import Comparison
from ..drift.watching.detector import Detector
from ..drift.watching.keys import KeyedDetector
from ..errors import InputError
from ..storage.model import Model, core_of
from ..storage.store import Location, local, write_atomically
from .html import as_page


def write_report(monitor: Model[Any], path: Location) -> None:
    """Write a self-contained HTML page on what a monitor has seen, or on how two streams differ.

    Parameters
    ----------
    monitor
        A `DriftMonitor`, a `KeyedMonitor` or a `ContinuousOT`, which may have been loaded from a checkpoint.
    path
        A local path.

    Examples
    --------
    >>> import numpy as np, streamot
    >>> random = np.random.default_rng(0)
    >>> monitor = streamot.DriftMonitor({"price": random.normal(40, 4, 3000)}, seed=0, alerts="breaks")
    >>> events = monitor.update_many({"price": random.normal(60, 4, 500)})
    >>> write_report(monitor, "drift.html")
    >>> import pathlib
    >>> "price" in pathlib.Path("drift.html").read_text(encoding="utf-8")
    True
    """
    write_atomically(local(path), report_of(monitor).encode(errors="replace"))


def report_of(model: object) -> str:
    # Matplotlib warns of glyphs that its font lacks, though the browser draws the text; and of crowded layouts.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"matplotlib|streamot\.report")
        return _page_of(model)


def _page_of(model: object) -> str:
    # These import Matplotlib, which takes a second.
    from .comparison import comparison_parts
    from .drift import drift_parts
    from .keys import keyed_parts

    core = core_of(model) if isinstance(model, Model) else None
    if isinstance(core, Comparison):
        return as_page("Comparison", comparison_parts(core))
    if isinstance(core, Detector):
        return as_page("Drift report", drift_parts(core))
    if isinstance(core, KeyedDetector):
        return as_page("Drift report", keyed_parts(core))
    raise InputError(f"only a monitor or a ContinuousOT has a report, not a {type(model).__name__}")


def as_frame(model: object) -> str:
    """In a frame, the page's style and a notebook's leave each other alone."""
    style = "width: 100%; height: 720px; border: 0; background: white"
    return f'<iframe title="Drift report" sandbox style="{style}" srcdoc="{escape(report_of(model))}"></iframe>'

"""The signals that a monitor has, in the order in which they run."""

from ..events import DRIFT
from .base import Signal
from .breaks.signal import Breaks
from .performance.signal import Scorecard
from .rules.signal import Rulebook
from .schema.signal import Schema
from .shift.signal import Shift
from .strange.signal import StrangeValues
from .volume.signal import Meter

SIGNALS: tuple[type[Signal], ...] = Shift, Breaks, StrangeValues, Meter, Schema, Rulebook, Scorecard
#: The signals that are about the stream as a whole, by name.
OF_THE_STREAM = {signal.name: signal for signal in SIGNALS if signal.headline}
#: The kinds of event that say that something is wrong.
ALARMS = DRIFT, *OF_THE_STREAM

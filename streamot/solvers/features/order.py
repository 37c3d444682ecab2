"""SGD tracks the latest rows, so if a stream is not in random order, SGD is run again on a shuffled sample."""

from dataclasses import replace

import numpy as np

from ..costs import default_epsilon, revised_epsilon
from ..intake.queue import Queue
from ..intake.two_streams import Intake, drawn
from ..potentials.estimates import VALUE
from ..settings import StreamSettings
from .ascent import DualAscent


def shows_order(ascent: DualAscent, intake: Intake) -> bool:
    sampled = zip(intake.reservoirs, ascent.windows, strict=False)
    return any(side.moments and reservoir.shows_change(side.moments) for reservoir, side in sampled)


def without_order(settings: StreamSettings, ordered: DualAscent, intake: Intake, n: int) -> DualAscent:
    """An ascent between shuffled samples of the streams, unless the `ordered` one of `n` rows agrees with it."""
    random = np.random.default_rng(ordered.seed)
    samples = [random.permutation(reservoir.sample()) for reservoir in intake.reservoirs]
    whole = default_epsilon(settings.cost, samples, bool(settings.relaxation.name))
    epsilon = settings.epsilon or revised_epsilon(ordered.epsilon, whole)
    if ordered.idle:
        return replace(ordered, epsilon=epsilon)
    shuffled, queues = (
        DualAscent(ordered.seed, epsilon, primary=ordered.primary),
        [Queue([rows], len(rows)) for rows in samples],
    )
    for blocks in Intake(intake.layout, queues).blocks(settings, everything=True):
        shuffled.add(settings, drawn(blocks))
    shuffled = shuffled.settled(settings)
    own, other = (each.estimate(settings, VALUE, n) for each in (ordered, shuffled))
    # The ordered run's standard error allows for slow drift, which the shuffled run cannot see.
    agrees = abs(own.value - other.value) < 2 * min(own.stderr, 3 * other.stderr)
    return ordered if agrees and own.converged and epsilon == ordered.epsilon else shuffled

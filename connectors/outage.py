"""Logging that an external service is unavailable, and that it has come back."""

import logging
import time

log = logging.getLogger("streamot")

#: Seconds between warnings about one outage. The interval doubles from the first figure up to the second.
_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0
_SHORTEST_BACK_OFF, _LONGEST_BACK_OFF = 0.25, 30.0


class UnavailableError(Exception):
    """An external service is unavailable, but a retry may work. `pause` is the delay in seconds that it asked for."""

    def __init__(self, cause: str, pause: float = 0) -> None:
        super().__init__(cause)
        self.pause = pause


class RefusedError(UnavailableError):
    """The service answered, but rejected the request. This may be temporary too, as while a receiver is being set up.

    `own` is whether the rejection is specific to this message, so that other messages may succeed.
    """

    def __init__(self, cause: str, own: bool) -> None:
        super().__init__(cause)
        self.own = own


class Outage:
    """Tracks an outage of one service. `name` goes into the log, so it must hold no secret."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._since: float | None = None
        self._next_warning, self._pause = 0.0, _FIRST_PAUSE

    def __bool__(self) -> bool:
        return self._since is not None

    @property
    def seconds(self) -> float:
        since = self._since
        return 0 if since is None else time.monotonic() - since

    @property
    def back_off(self) -> float:
        """Seconds to wait before the next try: half as long as the outage has lasted, within bounds."""
        return min(max(self.seconds / 2, _SHORTEST_BACK_OFF), _LONGEST_BACK_OFF)

    def note(self, cause: str = "", state: str = "is not answering") -> None:
        now = time.monotonic()
        if self._since is None:
            self._since, self._next_warning, self._pause = now, now, _FIRST_PAUSE
        if now >= self._next_warning:
            log.warning("%s %s%s; still trying", self._name, state, f" ({cause})" if cause else "")
            self._next_warning, self._pause = now + self._pause, min(2 * self._pause, _LONGEST_PAUSE)

    def end(self) -> None:
        if self:
            log.info("%s is back after %.0f seconds", self._name, self.seconds)
        self._since = None

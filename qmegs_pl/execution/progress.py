"""One progress bar for a whole call. It counts evolution time over all shots, as gates do."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

# A call that ends within this many seconds shows no bar.
_QUIET_SECONDS = 2.0
# The first rounds are so short that overheads set their pace. So the time left is told only once
# this share of the work has been timed.
_TIMED_SHARE = 0.1


class Progress:
    """The bar of a call, which may make several runs.

    Attributes:
        measured: The evolution time of the present run so far.
        expected: What that is forecast to come to, or None while there is no forecast.
        estimate: The present answer, in words.
        item: Which of a sweep's items is being measured.
    """

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.measured = 0.0
        self.expected: float | None = None
        self.estimate = ""
        self.item = 0
        self._n_items = 1
        self._bar: tqdm | None = None
        self._start_time = 0.0
        self._start_share = 0.0

    @contextmanager
    def sweep(self, n_items: int) -> Iterator[None]:
        """Keep the bar open for several items, which have equal shares of it."""
        self._n_items = n_items
        try:
            yield
        finally:
            self.item = 0
            self._n_items = 1
            self.end_run()

    def end_run(self) -> None:
        self.measured = 0.0
        self.expected = None
        self.estimate = ""
        if self._bar is not None and self._n_items == 1:
            self._bar.close()
            self._bar = None

    def show(self, *, end_of_round: float, last_round: bool, status: str = "") -> None:
        """Draw the bar.

        Args:
            end_of_round: What ``measured`` will be once the present round is done.
            last_round: Whether the run ends there, unless a forecast says otherwise.
            status: What is being waited for.
        """
        if not self.enabled:
            return
        has_forecast = last_round or self.expected is not None
        whole = max(self.expected or 0.0, end_of_round)
        share_of_run = min(self.measured / whole, 1.0) if has_forecast and whole else 0.0
        share = (self.item + share_of_run) / self._n_items
        if self._bar is None:
            self._bar = self._new_bar(share)
        # The finished items of a sweep are a forecast of the rest.
        forecast = self._time_left(share) if has_forecast or self.item else "no forecast yet"
        self._bar.set_postfix_str(
            ", ".join(filter(None, [forecast, self.estimate, status])), refresh=False
        )
        item = f" item {self.item + 1} of {self._n_items}" if self._n_items > 1 else ""
        self._bar.set_description_str(f"Measuring{item}", refresh=False)
        # A forecast can grow, and tqdm redraws a bar that falls only if it is told of the fall.
        self._bar.update(share - self._bar.n)

    def clear(self) -> None:
        """Empty the bar's line, so that a warning can be printed. It returns when next shown."""
        if self._bar is not None and time.monotonic() - self._start_time >= _QUIET_SECONDS:
            self._bar.clear()

    def _new_bar(self, share: float) -> tqdm:
        self._start_time = time.monotonic()
        self._start_share = share
        return tqdm(
            total=1.0,
            initial=share,
            desc="Measuring",
            bar_format="{desc}: {percentage:3.0f}%|{bar:10}| {elapsed}{postfix}",
            delay=_QUIET_SECONDS,
            miniters=0,
            leave=False,
        )

    def _time_left(self, share: float) -> str:
        timed = share - self._start_share
        if timed <= _TIMED_SHARE * (1 - self._start_share):
            return ""
        seconds = (time.monotonic() - self._start_time) * (1 - share) / timed
        return f"about {tqdm.format_interval(seconds)} left"

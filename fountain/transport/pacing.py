"""How fast to send.

Loss alone cannot be the sign of congestion on a link that loses packets at any speed. So, as in BBR, the
rate follows what the path has been delivering. Random loss is made up for; but it is taken to be the least
loss of the last few rounds, one of which was slow on purpose, so loss that the sender causes does not count.
"""

from collections import deque
from typing import NamedTuple

from fountain.transport.udp import MAX_BATCH

_START_GAIN = 3.0
_GAINS = (1.4, 0.7, 1.0, 1.0, 1.0, 1.0)  # Probe for more, drain the queue that this made, cruise.
_ROUNDS_REMEMBERED = 8
_MOST_RANDOM_LOSS = 1 / 3  # More than this is not made up for, so that senders cannot drive each other up.
_SHORTEST_ROUND = 0.005
_QUEUE_ALLOWED = 0.03  # Seconds. It also rides out a receiver that is busy decoding.
_RTT_REMEMBERED = 10.0
_FEWEST_IN_FLIGHT, _MOST_IN_FLIGHT = 32, 4096


class _Mark(NamedTuple):
    """What an acknowledgement said."""

    time: float
    highest: int
    received: int
    sent_at: float  # When datagram `highest` left.


class Pacer:
    """Counts in datagrams and seconds. It reads no clock, so it can run against a simulated path."""

    def __init__(self, rtt: float, now: float) -> None:
        self.rtt = rtt
        self.loss = 0.0
        """The share of recent datagrams that did not arrive, for whatever reason."""
        self._least_rtt, self._least_rtt_at = rtt, now
        self._delivery_rates = deque([16 / max(rtt, 0.001)], maxlen=_ROUNDS_REMEMBERED)
        self._losses: deque[float] = deque(maxlen=_ROUNDS_REMEMBERED)
        self._starting = True
        self._plateau, self._flat_rounds = 0.0, 0
        self._phase = 0
        self._flights: deque[tuple[int, float]] = deque()  # The last number of each batch, and its time.
        self._sent = self._settled = 0
        self._round: _Mark | None = None
        self._credit, self._credit_at = float(_FEWEST_IN_FLIGHT), now
        self._set_rate()

    def allowance(self, now: float) -> int:
        """How many datagrams may leave now."""
        burst = max(4.0, self.rate * 0.002)
        if self._credit < burst:
            self._credit = min(burst, self._credit + (now - self._credit_at) * self.rate)
        self._credit_at = now
        return max(0, min(int(self._credit), self.room, MAX_BATCH))

    @property
    def room(self) -> int:
        """How many more may be in flight. One that a later one has overtaken is in flight no more."""
        return self._window - (self._sent - self._settled)

    def sent(self, count: int, last_number: int, now: float) -> None:
        if not self._sent:
            self._settled = last_number - count
        self._credit -= count
        self._sent = last_number
        self._flights.append((last_number, now))

    def acknowledged(self, highest: int, received: int, now: float) -> None:
        if highest <= self._settled or not self._flights:
            return
        self._settled = min(highest, self._sent)
        while len(self._flights) > 1 and self._flights[0][0] < highest:
            self._flights.popleft()
        last_number, sent_at = self._flights[0]
        if last_number <= highest:
            self._flights.popleft()
        self._measure_rtt(now - sent_at, now)
        mark = _Mark(now, highest, received, sent_at)
        if self._round is None:
            self._round = mark
        elif self._round_is_over(self._round, mark):
            self._end_round(self._round, mark)
            self._round = mark

    def _measure_rtt(self, sample: float, now: float) -> None:
        self.rtt += (sample - self.rtt) / 8
        if sample <= self._least_rtt or now - self._least_rtt_at > _RTT_REMEMBERED:
            self._least_rtt, self._least_rtt_at = sample, now

    def _round_is_over(self, start: _Mark, end: _Mark) -> bool:
        elapsed = end.time - start.time
        enough = end.highest - start.highest >= 32 or elapsed > 0.25
        return enough and end.sent_at >= start.time and elapsed >= _SHORTEST_ROUND

    def _end_round(self, start: _Mark, end: _Mark) -> None:
        arrived = end.received - start.received
        loss = max(0.0, 1 - arrived / (end.highest - start.highest))
        # Acknowledgements can bunch up, but a path cannot deliver faster than it was fed.
        rate = arrived / max(end.time - start.time, end.sent_at - start.sent_at)
        grew = rate > 1.2 * max(self._delivery_rates)
        if not self._losses:
            self._delivery_rates.clear()  # The first guess has served.
        self._delivery_rates.append(rate)
        self._losses.append(loss)
        self.loss = loss if len(self._losses) == 1 else (self.loss + loss) / 2
        if self._starting:
            self._flat_rounds += 1
            if rate > 1.25 * self._plateau:
                self._plateau, self._flat_rounds = rate, 0
            self._starting = self._flat_rounds < 3 and loss < 0.5
            self._phase = 1
        else:
            self._phase = 0 if grew else (self._phase + 1) % len(_GAINS)
        self._set_rate()

    def _set_rate(self) -> None:
        random_loss = min(min(self._losses, default=0.0), _MOST_RANDOM_LOSS)
        path = max(self._delivery_rates) / (1 - random_loss)
        gain = _START_GAIN if self._starting else _GAINS[self._phase]
        self.rate = max(gain * path, 4 / max(self.rtt, 0.02))
        window = path * (max(gain, 2) * self._least_rtt + _QUEUE_ALLOWED)
        self._window = int(min(max(window, _FEWEST_IN_FLIGHT), _MOST_IN_FLIGHT))

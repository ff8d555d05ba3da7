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
        self.least_rtt, self._least_rtt_at = rtt, now
        self._delivery_rates = deque([16 / max(rtt, 0.001)], maxlen=_ROUNDS_REMEMBERED)
        self._losses: deque[float] = deque(maxlen=_ROUNDS_REMEMBERED)
        self._starting = True
        self._plateau, self._flat_rounds = 0.0, 0
        self._phase = 1
        self._flights: deque[tuple[range, float]] = deque()  # The numbers of each batch, and its time.
        self._first = self._sent = self._settled = 0
        self._round: _Mark | None = None
        self._credit, self._credit_at = float(_FEWEST_IN_FLIGHT), now
        self._unused, self._had_room = 0.0, True  # What could have been sent in this round, and was not.
        self._set_rate()

    def allowance(self, now: float) -> int:
        """How many datagrams may leave now: a batch or none, since every batch has a fixed cost."""
        earned = self._credit + (now - self._credit_at) * self.rate
        self._credit = min(earned, max(self._credit, 2 * self._batch, self.rate * 0.002))
        if self._had_room:
            self._unused += earned - self._credit
        self._credit_at, self._had_room = now, self.has_room
        return min(int(self._credit), MAX_BATCH) if self.has_room and self._credit >= self._batch else 0

    @property
    def has_room(self) -> bool:
        """Whether more may be in flight. One that a later one has overtaken is in flight no more."""
        proven = max(0, self._settled - self._first)  # At first the window only doubles each round trip.
        return self._sent - self._settled < min(self._window, _FEWEST_IN_FLIGHT + proven)

    @property
    def pause(self) -> float:
        """Seconds until the rate allows the next batch."""
        return max(0.0, self._batch - self._credit) / self.rate

    def sent(self, numbers: range, now: float) -> None:
        if not self._sent:
            self._first = numbers.start
            self._settled = max(self._settled, numbers.start - 1)
        self._credit -= len(numbers)
        self._sent = numbers[-1]
        self._flights.append((numbers, now))
        self._had_room = self.has_room

    def acknowledged(self, highest: int, received: int, now: float) -> None:
        if highest <= self._settled:
            return
        self._settled = highest
        while self._flights and self._flights[0][0].stop <= highest:
            self._flights.popleft()
        if not self._flights or highest not in self._flights[0][0]:
            return  # It was a heartbeat, whose time is not kept.
        sent_at = self._flights[0][1]
        self._measure_rtt(now - sent_at, now)
        mark = _Mark(now, highest, received, sent_at)
        if self._round is None:
            self._round = mark
        elif self._round_is_over(self._round, mark):
            self._end_round(self._round, mark)
            self._round = mark

    def _measure_rtt(self, sample: float, now: float) -> None:
        self.rtt += (sample - self.rtt) / 8
        if sample <= self.least_rtt or now - self._least_rtt_at > _RTT_REMEMBERED:
            self.least_rtt, self._least_rtt_at = sample, now

    def _round_is_over(self, start: _Mark, end: _Mark) -> bool:
        elapsed = end.time - start.time
        enough = end.highest - start.highest >= 32 or elapsed > 0.25
        return enough and end.sent_at >= start.time and elapsed >= _SHORTEST_ROUND

    def _end_round(self, start: _Mark, end: _Mark) -> None:
        arrived = end.received - start.received
        loss = max(0.0, 1 - arrived / (end.highest - start.highest))
        # Acknowledgements can bunch up, but a path cannot deliver faster than it was fed.
        rate = arrived / max(end.time - start.time, end.sent_at - start.sent_at)
        unused, self._unused = self._unused, 0.0
        congested = loss > self._random_loss + 0.15
        self._losses.append(loss)
        self.loss = loss if len(self._losses) == 1 else (self.loss + loss) / 2
        # A sender that was short of data or of processor time has learnt nothing about the path's limit.
        if rate > max(self._delivery_rates) or congested or unused < arrived / 4:
            self._learn(rate, loss, end.time - start.time)
        self._set_rate()

    def _learn(self, rate: float, loss: float, duration: float) -> None:
        best = max(self._delivery_rates)
        if not self._plateau:
            self._delivery_rates.clear()  # The first guess has served.
        # When a path slows down, its queue stretches the rounds. The old rate must not last the longer.
        stretch = int(duration / max(0.1, 2 * self.least_rtt)) if rate < best / 2 else 0
        self._delivery_rates.extend([rate] * min(1 + stretch, _ROUNDS_REMEMBERED))
        if self._starting:
            self._flat_rounds += 1
            if rate > 1.25 * self._plateau:
                self._plateau, self._flat_rounds = rate, 0
            self._starting = self._flat_rounds < 3 and loss < 0.5
        else:
            self._phase = 0 if rate > 1.2 * best else (self._phase + 1) % len(_GAINS)

    @property
    def _random_loss(self) -> float:
        return min(min(self._losses, default=0.0), _MOST_RANDOM_LOSS)

    def _set_rate(self) -> None:
        path = max(self._delivery_rates) / (1 - self._random_loss)
        gain = _START_GAIN if self._starting else _GAINS[self._phase]
        self.rate = max(gain * path, 4 / max(self.rtt, 0.02))
        self._batch = min(max(self.rate * 0.004, 8), MAX_BATCH)
        window = path * (max(gain, 2) * self.least_rtt + _QUEUE_ALLOWED)
        self._window = min(max(window, _FEWEST_IN_FLIGHT), _MOST_IN_FLIGHT)

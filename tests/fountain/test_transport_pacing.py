"""The pacer on a simulated path, where time is exact, and once on a real one."""

import random
from collections import deque
from typing import NamedTuple

import pytest

from fountain import generate_key
from fountain.transport import Client, Server
from fountain.transport.pacing import Pacer
from fountain.transport.relay import Relay


class Second(NamedTuple):
    carried: int  # Through the bottleneck.
    overflowed: int
    longest_queue: float


def simulate(capacities, *, queue, rtt=0.02, loss=0.0, senders=1):
    """Run for one second at each capacity, in datagrams a second, with `queue` seconds of buffer."""
    chance, free_at, seconds = random.Random(1), 0.0, []
    pacers, acks = [Pacer(rtt, 0.0) for _ in range(senders)], deque()
    sent, received, last_sent = [0] * senders, [0] * senders, [0.0] * senders
    for second, capacity in enumerate(capacities):
        carried = overflowed = longest = 0
        for now in (second + tick / 1000 for tick in range(1000)):
            while acks and acks[0][0] <= now:
                _, sender, highest, count = acks.popleft()
                pacers[sender].acknowledged(highest, count, now)
            for sender, pacer in enumerate(pacers):
                count = pacer.allowance(now) or int(
                    now - last_sent[sender] > 0.2
                )  # A probe, as a link sends.
                if not count:
                    continue
                numbers = range(sent[sender] + 1, sent[sender] + count + 1)
                sent[sender], last_sent[sender] = numbers[-1], now
                pacer.sent(numbers, now)
                for number in numbers:
                    longest = max(longest, free_at - now)
                    if free_at - now > queue:
                        overflowed += 1
                        continue
                    carried, free_at = carried + 1, max(free_at, now) + 1 / capacity
                    if chance.random() >= loss:
                        received[sender] += 1
                        if chance.random() >= loss:
                            acks.append((free_at + rtt, sender, number, received[sender]))
        seconds.append(Second(carried, overflowed, longest))
    return seconds


@pytest.mark.parametrize("loss", [0, 0.24])
@pytest.mark.parametrize("queue", [0.01, 5.0])
def test_the_rate_follows_the_path_down_and_up_whatever_the_random_loss(queue, loss):
    seconds = simulate([8000] * 3 + [1000] * 5 + [8000] * 4, queue=queue, loss=loss)
    for second, capacity in ((seconds[2], 8000), (seconds[7], 1000), (seconds[11], 8000)):
        assert second.carried > 0.7 * capacity
        assert second.overflowed < 0.2 * capacity
        assert second.longest_queue < 0.15


def test_senders_that_share_a_bottleneck_do_not_drive_each_other_up():
    last = simulate([8000] * 8, queue=0.02, senders=5)[-1]
    assert last.carried > 7000
    assert last.overflowed < 0.5 * (last.carried + last.overflowed)


def test_nothing_more_is_sent_into_silence():
    pacer, sent = Pacer(0.001, 0.0), 0
    for tick in range(1000):
        if count := pacer.allowance(tick / 100):
            pacer.sent(range(sent + 1, sent + count + 1), tick / 100)
            sent += count
    assert 0 < sent <= 80


def test_a_real_transfer_backs_off_at_a_bottleneck():
    key, message = generate_key(), random.Random(1).randbytes(2_000_000)
    with (
        Server(("127.0.0.1", 0), key, lambda request: bytes([request == message]), limit=1 << 22) as server,
        Relay(server.address, bandwidth=1e6, queue=0.02) as relay,
    ):
        assert Client(relay.address, key, timeout=30).request(message, limit=1) == b"\1"
    # Loopback can offer this bottleneck some fifty times what it carries.
    assert relay.counts.overflowed < 0.5 * relay.counts.seen

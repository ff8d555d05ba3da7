"""Private set intersection at four million items. Takes about twelve minutes, most of it the peer's."""

from collections.abc import Iterator

from benchmarks.psi_contenders import HEADER, METHOD, measure, openmined, xcipher
from benchmarks.report import Section, Target
from xcipher.execute.pool import count_jobs

TITLE = "Private set intersection at four million items"
SIZE = 1 << 22


def run() -> Iterator[Section]:
    ours, peer = measure(xcipher, SIZE, count_jobs(None)), measure(openmined, SIZE)
    ratio = ours.query.first_bytes / peer.query.first_bytes
    target = Target("A first query's bytes over openmined-psi's", ratio, at_most=1)
    yield Section("Beside openmined-psi", METHOD, HEADER, [ours.row(), peer.row()], [target])

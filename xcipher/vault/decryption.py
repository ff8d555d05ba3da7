"""The owner's path out: stripes from any n-2 servers become streams of integers."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from xcipher.he import Slots
from xcipher.ops.site import Site
from xcipher.repository.manifest import Manifest, Place, Stripe
from xcipher.vault.description import Description
from xcipher.vault.owner_keys import DataKeys
from xcipher.vault.session import Session


def _decrypt_stripe(site: Site, keys: DataKeys, place: Place, stripe: Stripe, bound: int) -> Slots:
    owner = keys.decryptor()
    values = site.layout.decrypt(owner, site.io.read(place, stripe), stripe.length, stripe.noise)
    return owner.expect_within(values, bound)


class Streams:
    """Call it with a stream's number to get that stream, decrypted as it is read."""

    def __init__(self, session: Session, keys: DataKeys, manifest: Manifest) -> None:
        self._session, self._keys, self._manifest = session, keys, manifest
        self.description = Description.of(manifest)
        self._done = self._total = 0

    def __call__(self, number: int) -> Iterator[Slots]:
        self._total += len(self._manifest.arrays[number].stripes)
        stripes = self._stripes(number)
        if self.description.order == "row-major":
            return stripes
        flat = np.concatenate([np.zeros(0, np.int64), *stripes])
        return iter([self.description.arrangement(self._session.layout).restore(flat)])

    def _stripes(self, number: int) -> Iterator[Slots]:
        session, array = self._session, self._manifest.arrays[number]
        tasks = (
            partial(
                _decrypt_stripe,
                session.site,
                self._keys,
                self._manifest.place(number, index),
                stripe,
                array.bound,
            )
            for index, stripe in enumerate(array.stripes)
        )
        # A table reads all its streams side by side, so each keeps little in flight.
        ahead = -(-4 * session.jobs // len(self._manifest.arrays))
        for values in session.run("", tasks, ahead=ahead):
            self._done += 1
            session.report("decrypting", self._done, self._total)
            yield values

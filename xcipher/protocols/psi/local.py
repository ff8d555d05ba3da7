"""Both sides in one process."""

from collections.abc import Iterable

from xcipher.protocols.psi.items import MAX_ITEMS, AnyItem, Item
from xcipher.protocols.psi.receiver import PsiReceiver
from xcipher.protocols.psi.sender import PsiSender


def intersect(
    sender_items: Iterable[AnyItem], receiver_items: Iterable[Item], *, fold_case: bool = False
) -> set[Item]:
    """Run the whole protocol, and return the common items as the receiver spells them."""
    receiver = PsiReceiver(receiver_items, fold_case=fold_case)
    sender = PsiSender(sender_items, fold_case=fold_case, max_query=MAX_ITEMS)
    return set(receiver.query(sender.answer).items)

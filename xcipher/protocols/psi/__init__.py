"""Private set intersection. docs/psi.md describes the protocol, and docs/psi-security.md what it hides.

Start at `PsiReceiver.query` in receiver.py, which drives the protocol, and `PsiSender.answer` in sender.py. A variant
of the protocol, such as stored.py, builds on `PsiReceiver.item_set`, `PsiSender.database` and `PsiSender.max_query`.
"""

from xcipher.protocols.psi.local import intersect
from xcipher.protocols.psi.receiver import PsiReceiver
from xcipher.protocols.psi.sender import PsiSender

__all__ = ["PsiReceiver", "PsiSender", "intersect"]

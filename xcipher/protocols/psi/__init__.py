"""Private set intersection. docs/psi.md describes the protocol, and docs/psi-security.md what it hides."""

from xcipher.protocols.psi.local import intersect
from xcipher.protocols.psi.receiver import PsiReceiver
from xcipher.protocols.psi.sender import PsiSender

__all__ = ["PsiReceiver", "PsiSender", "intersect"]

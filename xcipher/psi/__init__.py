"""Private set intersection. docs/psi.md describes the protocol, and docs/psi-security.md what it hides."""

from xcipher.psi.local import intersect
from xcipher.psi.receiver import PsiReceiver
from xcipher.psi.sender import PsiSender

__all__ = ["PsiReceiver", "PsiSender", "intersect"]

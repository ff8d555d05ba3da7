"""Private information retrieval from a fountain-coded library, after SAPIR. docs/pir.md describes it.

Start at `Library` in library.py. catalog.py says what a library is, code.py how it is coded, and fetching.py how a
file is read in private. The servers' side is `xcipher.server.retrieval`.
"""

from xcipher.protocols.pir.library import Library

__all__ = ["Library"]

"""Kill two of five real servers and rebuild them without the key: `python apps/recovery_demo.py [FILE.csv]`."""

import sys
from pathlib import Path

from xcipher import XCipherError
from xcipher.demo.story import run_demo

if __name__ == "__main__":
    try:
        run_demo(Path(sys.argv[1]) if sys.argv[1:] else None, print)
    except XCipherError as error:
        sys.exit(f"error: {error}")

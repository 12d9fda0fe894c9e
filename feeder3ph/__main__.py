"""`python -m feeder3ph`."""

import sys

from feeder3ph.cli import main

if __name__ == "__main__":
    sys.exit(main())

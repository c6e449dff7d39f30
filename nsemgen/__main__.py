"""`python -m nsemgen`."""

import sys

from nsemgen.cli import main

if __name__ == "__main__":
    sys.exit(main())

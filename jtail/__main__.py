"""`python -m jtail`."""

import sys

from jtail.cli.main import main

if __name__ == "__main__":
    sys.exit(main())

"""`python -m jaxhawkes`."""

import sys

from jaxhawkes.cli import main

if __name__ == "__main__":
    sys.exit(main())

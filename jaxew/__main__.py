"""`python -m jaxew`."""

import sys

from jaxew._cli.main import main

if __name__ == "__main__":
    sys.exit(main())

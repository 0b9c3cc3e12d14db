"""`python -m fenicsbary`."""

import sys

from fenicsbary.cli import main

if __name__ == "__main__":
    sys.exit(main())

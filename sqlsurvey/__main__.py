"""`python -m sqlsurvey`."""

import sys

from sqlsurvey.cli import main

if __name__ == "__main__":
    sys.exit(main())

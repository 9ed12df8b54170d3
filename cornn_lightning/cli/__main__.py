"""``python -m cornn_lightning.cli``."""

import sys

from cornn_lightning.cli import main

if __name__ == "__main__":
    sys.exit(main())

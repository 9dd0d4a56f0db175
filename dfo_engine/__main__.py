"""``python -m dfo_engine`` is the ``dfo-engine`` command."""

import sys

from dfo_engine.cli import main

if __name__ == "__main__":
    sys.exit(main())

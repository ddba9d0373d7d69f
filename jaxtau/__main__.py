"""`python -m jaxtau`."""

import sys

from jaxtau.cli import main

sys.exit(main())

"""`python -m fleettrace_cli`, by which `fleettrace run` starts the daemons of its own install."""

import sys

from fleettrace_cli.main import main

sys.exit(main())

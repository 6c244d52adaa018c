"""`python -m kubectl_fleettrace`, which works even if the plugin's script is not on PATH."""

import sys

from kubectl_fleettrace import main

sys.exit(main())

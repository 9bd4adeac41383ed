"""`python -m hpc_hybrid` is the same as `hpc-hybrid`."""

import sys

from hpc_hybrid.cli.main import main

if __name__ == "__main__":
    sys.exit(main())

"""`python -m mrirecon`, which is also what `torchrun -m mrirecon` starts."""

import sys

from mrirecon.cli.main import main

if __name__ == "__main__":
    sys.exit(main())

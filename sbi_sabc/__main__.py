"""python -m sbi_sabc"""

import sys

if __name__ == "__main__":
    from sbi_sabc.benchmark.cli import main

    sys.exit(main())

"""python -m sbi_sabc"""

import sys

if __name__ == "__main__":
    from sbi_sabc.cli.parser import main

    sys.exit(main())

import sys

from hola._cli.main import main

sys.exit(main())

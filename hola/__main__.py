import sys

from hola._cli.main import command

sys.exit(command())

"""Prints the command's messages to standard error."""

import sys


def say(message: str) -> None:
    print("concord-torch:", *message.splitlines(), file=sys.stderr)

"""What the command says, on standard error."""

import re
import sys

# The library's advice names keywords. These have flags of their own.
KEYWORD = re.compile(r'transform=(?:"(\w+)"|(None))')


def say(message: str) -> None:
    message = KEYWORD.sub(lambda found: f"--transform {found[1] or 'none'}", message)
    print("concord-torch:", *message.splitlines(), file=sys.stderr)

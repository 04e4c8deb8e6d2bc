"""The command ``concord-torch``."""

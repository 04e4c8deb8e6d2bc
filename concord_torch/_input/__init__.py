"""The door: every input is checked here, once."""

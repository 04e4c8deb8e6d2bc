"""Each loss, penalty and solver as one small object, and how three of them combine."""

"""The front doors, from a user's data to a checked answer, and their result."""

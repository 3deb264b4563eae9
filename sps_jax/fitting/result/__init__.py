"""`Fit`, its notes and its summary."""

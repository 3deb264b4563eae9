"""What `online` and `anytime` are made of."""

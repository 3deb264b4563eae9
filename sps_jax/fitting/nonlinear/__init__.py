"""What curves, systems and medians share: an optimiser, and endpoints from a search."""

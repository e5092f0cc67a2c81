"""The default for side "both" on a square matrix."""

"""Fit a statistical model to metered homes, and draw synthetic homes from it."""

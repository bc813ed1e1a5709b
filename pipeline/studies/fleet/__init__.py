"""Many feeders, ranked within one budget."""

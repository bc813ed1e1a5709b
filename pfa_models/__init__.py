"""pfa_models."""

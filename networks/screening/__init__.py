"""A linear pass over a year, which finds the few steps that can set a peak."""

"""What a year of power flow says about a feeder's limits."""

"""The one decision: which works to order and which batteries to pay for, and when."""

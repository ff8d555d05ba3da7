"""Computation on stored arrays, written once for both layouts. Nothing here needs the secret key."""

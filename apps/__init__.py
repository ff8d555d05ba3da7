"""Short runnable programs on the public API."""

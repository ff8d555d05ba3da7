"""The demonstration, and the real servers that it runs on. Start at `story`."""

"""Recoverable storage of homomorphically encrypted data."""

"""Protocols between parties who distrust each other, one package each. Start at `psi` or `pir`."""

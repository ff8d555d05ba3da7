"""Protocols between parties who distrust each other, one package each."""

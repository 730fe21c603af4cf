"""Splitting again and again, where a function bends, until little is left unresolved."""

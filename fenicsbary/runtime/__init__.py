"""Threads, ranks, the cache of compiled code, and loading DOLFINx."""

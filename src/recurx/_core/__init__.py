"""Compiled kernels and their drivers. Arrays in, arrays out; indices are trusted."""

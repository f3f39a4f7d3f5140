"""Frames to checked arrays, and formulas to design matrices."""

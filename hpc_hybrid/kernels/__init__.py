"""Compiled building blocks that work on eight chains at once, one in each vector lane."""

"""Arithmetic, pytrees and other small helpers."""

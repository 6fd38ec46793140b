"""Derivatives of a solution. Nothing here runs unless one is asked for."""

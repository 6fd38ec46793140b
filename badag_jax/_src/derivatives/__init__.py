"""Derivatives of a solution, by the implicit function theorem. Nothing here runs unless one is asked for."""

"""Averaged stochastic steps with a learnt matrix per block."""

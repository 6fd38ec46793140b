"""Objectives, and the models through which the loop evaluates them."""

"""All that reads JAX's traces or Python's internals.

Users' code is traced afresh at each call, and compiled only when the trace is new.
"""

"""The Newton check, which follows `LBFGS` under `"auto"`."""

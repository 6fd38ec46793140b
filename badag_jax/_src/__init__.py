"""The implementation. Nothing here is public: use the names in `badag_jax`."""

"""The problems and data that the scripts and some tests share."""

"""When a run stops, and how its ending is put into words."""

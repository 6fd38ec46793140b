"""What Python does between two compiled calls. `drive.py` has the loop."""

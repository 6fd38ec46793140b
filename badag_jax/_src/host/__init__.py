"""The host's control of the compiled loop: chunks, batches, time, files and memory."""

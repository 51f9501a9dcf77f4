"""Study files in, result files out, and the checkpoints in between."""

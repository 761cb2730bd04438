"""What makes model files. Nothing that computes features imports it."""

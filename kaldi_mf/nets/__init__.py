"""Networks in PyTorch, and their way into a model file. Computing features never imports this."""

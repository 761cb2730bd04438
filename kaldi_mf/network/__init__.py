"""The mask network: defined in PyTorch, and run from the ONNX graph that is exported from it."""

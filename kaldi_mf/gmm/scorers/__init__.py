"""One scorer for each mode of --marginalise. table.py names them."""

"""Networks and trees for tables, and several networks as one module."""

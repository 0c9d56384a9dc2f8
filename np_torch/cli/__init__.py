"""The np-torch command."""

"""The commands that need no Trainer."""

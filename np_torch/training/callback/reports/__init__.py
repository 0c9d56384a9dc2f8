"""What the callback tells the logger and a test run."""

"""Read a user's table, and turn it into features and labels."""

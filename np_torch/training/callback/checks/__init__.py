"""What is refused or warned of, before and after training."""

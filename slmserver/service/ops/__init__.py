"""What each op does."""

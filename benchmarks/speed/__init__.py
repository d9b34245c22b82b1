"""Times, beside those of peers."""

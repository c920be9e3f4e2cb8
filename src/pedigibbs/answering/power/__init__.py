"""What a user's own design could detect, and whether its estimate beats chance."""

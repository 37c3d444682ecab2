"""What a change costs the user's model: estimated without labels, and measured once they come."""

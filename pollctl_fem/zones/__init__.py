"""What a policy means for each zone."""

"""What is first relaxed, and then enforced round by round: limits, kinks and edges."""

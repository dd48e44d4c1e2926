"""What can be said of a policy once it is found."""

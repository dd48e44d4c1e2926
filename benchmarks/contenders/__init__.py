"""Other ways to solve `productive`, each written as its expert would."""

"""The objective as a function of the policy alone, and what each method asks of it."""

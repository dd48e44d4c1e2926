"""From a scenario to a plain problem, which the folders of the further features wrap."""

"""The direct CGO image of a problem: the search for M, the check against the data, and peeling off a baseline."""

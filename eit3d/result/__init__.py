"""The records that a reconstruction and a series return, with their summary, features and measures of error."""

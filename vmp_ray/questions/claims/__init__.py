"""The probability of each claim, where it tips, and where it is lowest."""

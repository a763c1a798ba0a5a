"""What every part may use: array types, and checks on callers' arguments."""

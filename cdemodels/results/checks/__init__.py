"""What a fit says about itself: its warnings, and the checks that can be asked of it."""

"""Labels, prediction, summaries and plots."""

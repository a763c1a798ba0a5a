"""Whether the model suits the data: residuals, and tests of its assumptions."""

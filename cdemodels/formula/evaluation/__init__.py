"""From an expression such as ``log(age)`` to its values, on the fitted rows and on new ones."""

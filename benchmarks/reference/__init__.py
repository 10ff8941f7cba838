"""Plain SciPy fits of every model. They share no code with the package."""

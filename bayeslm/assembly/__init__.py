"""Binds a specification to data: designs, parameters, and the arrays the likelihood takes."""

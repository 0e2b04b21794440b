"""The paper's printed values, simulation designs, tables and figures."""

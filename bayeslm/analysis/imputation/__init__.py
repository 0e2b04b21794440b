"""Multiple imputation: draw the missing responses, analyse the completed data, pool."""

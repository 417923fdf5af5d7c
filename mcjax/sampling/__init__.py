"""`sample`: from a log density to diagnosed draws."""

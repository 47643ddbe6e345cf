"""R formulas: parsing, and safe evaluation."""

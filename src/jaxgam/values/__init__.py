"""The typed vectors that tables give and formulas compute with."""

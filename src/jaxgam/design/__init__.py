"""From a table and a formula to frozen terms."""

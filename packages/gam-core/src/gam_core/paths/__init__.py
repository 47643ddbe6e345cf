"""A path is two choices: where the rows are (`residence`), and how a block is stored (`storage`)."""

"""`lo.summarise` and its command, which sort a user's table into blocks and measure each of its groups."""
